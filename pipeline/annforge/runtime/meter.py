"""Measures a task's peak memory, and decides when the allocator returns freed memory."""

from __future__ import annotations

import ctypes
import os
import resource
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

_EVERY_SECONDS = 0.05
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # mallopt's options, from malloc.h
_REUSED_BYTES, _DEFAULT_MMAP_BYTES = 2**25, 2**17
_reusing_threads: set[int] = set()
_lock = threading.Lock()


def metered(work: Callable[[], Any]) -> tuple[Any, int]:
    """The result of `work`, and the most memory that this process held while it ran.

    The system's high-water mark is exact, but helps only if the work raises it, so we also poll.
    """
    over, before, peak = threading.Event(), _high_water(), resident_bytes()

    def watch() -> None:
        nonlocal peak
        while not over.wait(_EVERY_SECONDS):
            peak = max(peak, resident_bytes())

    threading.Thread(target=watch, daemon=True).start()
    try:
        result = work()
    finally:
        over.set()
    return result, max(peak, _high_water() if _high_water() > before else 0)


def release_memory() -> None:
    """Returns freed memory to the system, so that it does not count against the next stage."""
    with suppress(AttributeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Lets a task reuse freed arrays, which Dask's MALLOC_TRIM_THRESHOLD_ would return at once.

    The worker may be shared, so its last running task restores the thresholds that it started with.
    """
    with _lock:
        _reusing_threads.add(threading.get_ident())
        _set_thresholds()
    try:
        yield
    finally:
        with _lock:
            _reusing_threads.remove(threading.get_ident())
            _set_thresholds()
        release_memory()


def _set_thresholds() -> None:
    # Without Dask's variable, glibc adapts both thresholds, and mallopt would end that for good.
    with suppress(KeyError, ValueError, AttributeError):
        trim = int(os.environ["MALLOC_TRIM_THRESHOLD_"])
        mmap = int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _DEFAULT_MMAP_BYTES))
        for option, usual in ((_M_TRIM_THRESHOLD, trim), (_M_MMAP_THRESHOLD, mmap)):
            ctypes.CDLL(None).mallopt(option, _REUSED_BYTES if _reusing_threads else usual)


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


def _high_water() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
