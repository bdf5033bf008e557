"""Measures the most memory that this process holds while a task runs."""

from __future__ import annotations

import ctypes
import resource
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

_EVERY_SECONDS = 0.05
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _REUSED_BYTES = -1, -3, 2**25


def metered(work: Callable[[], Any]) -> tuple[Any, int]:
    """The system's own high-water mark is exact, but says nothing unless the work raises it."""
    process, over, before = psutil.Process(), threading.Event(), _high_water()
    peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not over.wait(_EVERY_SECONDS):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        result = work()
    finally:
        over.set()
    return result, max(peak, _high_water() if _high_water() > before else 0)


def release_memory() -> None:
    """Or what the allocator keeps from one stage would burden the next."""
    with suppress(AttributeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Dask's workers give each freed array back at once, and then pay to get it again."""
    with suppress(AttributeError):
        for option in (_TRIM_THRESHOLD, _MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, _REUSED_BYTES)
    try:
        yield
    finally:
        release_memory()


def held_now() -> int:
    return psutil.Process().memory_info().rss


def _high_water() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
