"""Bounded, sorted lists of keys: the edges of a graph while it is built."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import count

import cupy
import numpy as np

from ..arrays import KEEP_SELF_LOOPS, NO_KEY, Array, QuantizedVectors, key_ids, list_width
from .launch import WARPS, launch, thread_each, warp_each
from .memory import in_tiles

_SORT_BYTES = 40  # for each offer while they are sorted
_FIRST_LEVELS, _MOST_BLOCKS = 16, 2048


def empty_lists(count: int, width: int) -> Array:
    return cupy.full((count, list_width(width)), NO_KEY, np.uint64)


def add_edges(lists: Array, sources: Array, keys: Array, first_id: int = 0) -> None:
    def work(start: int, stop: int) -> None:
        order, width = cupy.argsort(sources[start:stop]), lists.shape[1]
        launch(
            "add_edges", warp_each(len(order)), lists, width, sources[start:stop][order], order,
            len(order), keys[start:stop], keys.shape[1], first_id, shared=8 * WARPS * width,
        )  # fmt: skip

    in_tiles(work, len(sources), _SORT_BYTES)


def collect_edges(count: int, width: int, offers: Iterable[tuple[Array, Array]]) -> Array:
    lists = empty_lists(count, width)
    for sources, keys in offers:
        add_edges(lists, sources, keys)
    return lists


def reverse_edges(lists: Array, width: int) -> Array:
    reverse, own_width = empty_lists(len(lists), width), lists.shape[1]

    def work(start: int, stop: int) -> None:
        slots, part = (stop - start) * own_width, lists[start:stop]
        sources, keys = cupy.empty(slots, np.int32), cupy.empty((slots, 1), np.uint64)
        launch("flip_edges", thread_each(slots), part, slots, own_width, start, sources, keys)
        add_edges(reverse, sources, keys, KEEP_SELF_LOOPS)

    in_tiles(work, len(lists), own_width * (12 + _SORT_BYTES))
    return reverse


def renumber(lists: Array, rows: Array, ids: Array) -> Array:
    count, width = len(rows), lists.shape[1]
    out, room = cupy.empty((count, width), np.uint64), 8 * WARPS * width
    launch("renumber", warp_each(count), lists, width, rows, count, ids, out, shared=room)
    return out


def prune(points: QuantizedVectors, lists: Array, others: Array, degree: int, alpha: float) -> None:
    launch(
        "prune", warp_each(len(lists)), points.values, points.values.shape[1], lists, *lists.shape,
        others, others.shape[1], degree, alpha,
        shared=12 * WARPS * (lists.shape[1] + others.shape[1]),
    )  # fmt: skip


def reach(lists: Array, seeds: Array, parents: Array) -> None:
    """Levels are launched in ever longer bursts, so the host seldom waits to see if it is over."""
    nodes, width = lists.shape
    claims, frontiers = cupy.full(nodes, NO_KEY, np.uint64), cupy.empty((2, nodes), np.int32)
    frontiers[0, : len(seeds)] = seeds
    size, levels, burst = len(seeds), count(), _FIRST_LEVELS
    while size:
        sizes = cupy.zeros(burst + 1, np.int32)
        sizes[:1] = size
        for step, level in zip(range(burst), levels, strict=False):
            launch(
                "reach_level", min(thread_each(nodes), _MOST_BLOCKS), lists, width, parents,
                frontiers[level % 2], frontiers[1 - level % 2], sizes[step:], level, claims,
            )  # fmt: skip
        size, burst = int(sizes[burst]), 2 * burst
    parents[:] = cupy.where(claims == NO_KEY, parents, key_ids(claims))
