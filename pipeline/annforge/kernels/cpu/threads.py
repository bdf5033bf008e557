"""One pool of threads per process, shared by all kernels and all tasks."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise, starmap

_count = 1


def use_threads(count: int) -> None:
    global _count
    _count = count


def thread_count() -> int:
    return _count


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="annforge-kernel")


os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its threads


def in_parallel(work: Callable[[int, int], object], total: int, least: int = 1) -> None:
    """Call `work(start, stop)` over all of range(total), in slices of at least `least`."""
    _run(work, total, min(8 * _count, total // least))


def for_each(work: Callable[[int, int], None], ranges: Iterable[tuple[int, int]]) -> None:
    listed = list(ranges)
    in_parallel(lambda a, b: list(starmap(work, listed[a:b])), len(listed))


def in_turns(work: Callable[[int, int], None], items: int) -> None:
    """For scatters that may crowd into any one range: call `work(turn, turns)` for each thread."""
    turns = max(1, min(_count, items // 20_000))
    _run(lambda turn, _: work(turn, turns), turns, turns)


def by_owner(work: Callable[[int, int], None], total: int, items: int) -> None:
    """For scatters: each thread reads all `items`, and applies those in its range of `total`."""
    _run(work, total, min(_count, total, items // 20_000))


def _run(work: Callable[[int, int], object], total: int, slices: int) -> None:
    if _count == 1 or slices <= 1:
        work(0, total)
        return
    bounds = pairwise(total * i // slices for i in range(slices + 1))
    futures = [_pool(_count).submit(work, start, stop) for start, stop in bounds]
    wait(futures)
    for future in futures:
        future.result()
