"""Between host and device. Large uploads go through pinned buffers, on a stream of their own."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
from typing import Any

import cupy
import numpy as np

from ..arrays import Array, Host

BUFFER_BYTES = 2**23


class _Uploader:
    """While the device reads one pinned buffer, the host fills the next."""

    def __init__(self) -> None:
        self._stream, self._lock = cupy.cuda.Stream(non_blocking=True), threading.Lock()
        pinned = (cupy.cuda.alloc_pinned_memory(BUFFER_BYTES) for _ in range(4))
        self._buffers = deque(
            (np.frombuffer(memory, np.uint8, BUFFER_BYTES), self._stream.record())
            for memory in pinned
        )

    def start(self, values: Host) -> tuple[Array, Any]:
        """The array to be, and the event that kernels must wait for before they touch it."""
        out = cupy.empty(values.shape, values.dtype)
        source = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        target = out.reshape(-1).view(np.uint8)
        with self._lock:
            # The pool may have handed out memory that kernels already in the queue still use.
            self._stream.wait_event(cupy.cuda.get_current_stream().record())
            for at in range(0, len(source), BUFFER_BYTES):
                (buffer, emptied), batch = self._buffers[0], source[at : at + BUFFER_BYTES]
                emptied.synchronize()
                buffer[: len(batch)] = batch
                target[at : at + len(batch)].set(buffer[: len(batch)], self._stream)
                self._buffers[0] = buffer, self._stream.record()
                self._buffers.rotate(-1)
            return out, self._stream.record()


@cache
def _uploader(device: int) -> _Uploader:
    return _Uploader()


def _start(values: Host) -> tuple[Array, Any]:
    return _uploader(cupy.cuda.runtime.getDevice()).start(values)


def _arrived(values: Array, event: Any) -> Array:
    if event is not None:
        cupy.cuda.get_current_stream().wait_event(event)
    return values.astype(np.float32) if values.dtype == np.float16 else values


def put(values: Host) -> Array:
    if values.nbytes <= BUFFER_BYTES:  # CuPy pins these itself, and does not wait either
        return _arrived(cupy.asarray(values, order="C"), None)
    return _arrived(*_start(values))


def get(values: Array) -> Host:
    return cupy.asnumpy(values)


def stream(batches: Iterable[Host]) -> Iterator[Array]:
    """While the caller works on one batch, the next is copied, and the one after it is read."""
    rest, flying = iter(batches), deque[tuple[Array, Any]]()
    read = partial(copy_context().run, next, rest, None)  # as the task, which notes what it reads
    with ThreadPoolExecutor(1, thread_name_prefix="annforge-reader") as reader:
        try:
            reading = reader.submit(read)
            while (batch := reading.result()) is not None:
                reading = reader.submit(read)
                flying.append(_start(batch))
                if len(flying) > 1:
                    yield _arrived(*flying.popleft())
            while flying:
                yield _arrived(*flying.popleft())
        finally:
            for _, event in flying:  # their memory must not be used again under the copy
                event.synchronize()


def for_each(work: Callable[[int, int], None], ranges: Iterable[tuple[int, int]]) -> None:
    """In turn, since each call already fills the GPU."""
    for bounds in ranges:
        work(*bounds)
