"""The imagined GPU: its memory, and a count of all that is asked of it."""

import os
import threading
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

TOTAL_BYTES = 4 * 2**30
counts = Counter()  # launches, syncs, bytes_up, bytes_down, bytes_up_unpinned
lock = threading.RLock()
settings = SimpleNamespace(architecture=80, detect_races=False)  # for the modules compiled next


class OutOfMemoryError(MemoryError):
    pass


class MemoryPool:
    def __init__(self):
        self.allocations, self.used, self.peak = {}, 0, 0  # allocations: address -> bytes
        self._limit = int(os.environ.get("CUPY_GPU_MEMORY_LIMIT", 0))

    def malloc(self, size):
        """Checks that there is room for a moment."""
        if self.used + size > (self._limit or TOTAL_BYTES):
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.peak = max(self.peak, self.used + size)

    def adopt(self, values):
        """Count an array's memory as the device's, until its last view is gone."""
        while isinstance(values.base, np.ndarray):
            values = values.base
        address = values.ctypes.data
        with lock:
            if values.size and address not in self.allocations:
                self.malloc(_rounded(values.nbytes))
                self.allocations[address] = values.nbytes
                self.used += _rounded(values.nbytes)
                weakref.finalize(values, self._release, address)

    def _release(self, address):
        with lock:
            self.used -= _rounded(self.allocations.pop(address))

    def holds(self, address, size):
        spans = list(self.allocations.items())
        return any(start <= address and address + size <= start + n for start, n in spans)

    def used_bytes(self):
        return self.used

    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        counts["releases"] += 1

    def get_limit(self):
        return self._limit

    def set_limit(self, size):
        self._limit = size


def _rounded(size):
    return -(-size // 512) * 512


pool = MemoryPool()
