"""How much device memory is free, and work cut into tiles that fit in it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import cupy

from ..arrays import LARGEST_TILE


def free_bytes() -> int:
    pool, (free, _) = cupy.get_default_memory_pool(), cupy.cuda.runtime.memGetInfo()
    if cupy.cuda.get_allocator() != pool.malloc:
        return free + _rmm_pool_bytes()
    free += pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def release() -> None:
    """Gives back what CuPy keeps for later, so that other programs can have it."""
    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()


def _rmm_pool_bytes() -> int:
    """RMM does not say how much of its pool is in use. When a job is planned, none should be."""
    resource: Any = (rmm := sys.modules.get("rmm")) and rmm.mr.get_current_device_resource()
    while not hasattr(resource, "pool_size") and hasattr(resource, "get_upstream"):
        resource = resource.get_upstream()
    return resource.pool_size() if hasattr(resource, "pool_size") else 0


def in_tiles(work: Callable[[int, int], None], total: int, item_bytes: int) -> None:
    """Call `work(start, stop)` over range(total). It must be safe to repeat a call that fails."""
    start, size = 0, max(1, min(LARGEST_TILE, free_bytes() // 2) // max(item_bytes, 1))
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
