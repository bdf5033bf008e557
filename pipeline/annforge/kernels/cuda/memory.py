"""How much device memory is free, and work cut into tiles that fit in it."""

from __future__ import annotations

from collections.abc import Callable

import cupy

_LARGEST_TILE = 2**28  # bytes: enough to fill a GPU, so that usually memory does not set the size


def free_bytes() -> int:
    pool, (free, total) = cupy.get_default_memory_pool(), cupy.cuda.runtime.memGetInfo()
    if cupy.cuda.get_allocator() != pool.malloc:  # another pool, such as RMM's, hides what is free
        return total
    free += pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def in_tiles(work: Callable[[int, int], None], total: int, item_bytes: int) -> None:
    """Call `work(start, stop)` over range(total). It must be safe to repeat a call that fails."""
    start, size = 0, max(1, min(_LARGEST_TILE, free_bytes() // 2) // max(item_bytes, 1))
    while start < total:
        size = min(size, total - start)
        try:
            work(start, start + size)
        except MemoryError:
            if size == 1:
                raise
            size //= 2
        else:
            start += size
