"""Bounded, sorted lists of packed edges."""

from __future__ import annotations

from itertools import count

import cupy
import numpy as np

from ..arrays import ALL, KEEP_SELF_LOOPS, NO_EDGE, Array, QuantizedVectors, ceil_div, list_width
from ..packed_edges import Edges
from .launch import launch, launch_warps, spill_bytes, thread_each
from .memory import in_tiles

_SORT_BYTES = 40  # for each row of candidates, while they are sorted
_FIRST_LEVELS, _MOST_BLOCKS = 16, 2048


def empty_lists(count: int, width: int) -> Edges:
    return Edges(cupy.full((count, list_width(width)), NO_EDGE, np.uint64))


def add_edges(lists: Edges, sources: Array, edges: Edges, first_id: int = 0) -> None:
    def work(start: int, stop: int) -> None:
        order, width = cupy.argsort(sources[start:stop]), lists.width
        launch_warps(
            "add_edges", len(order), width, lists.packed, width, sources[start:stop][order],
            order, len(order), edges.packed[start:stop], edges.width, first_id,
        )  # fmt: skip

    in_tiles(work, len(sources), _SORT_BYTES + spill_bytes(lists.width))


def reverse_edges(forward: Edges, width: int, nodes: slice = ALL) -> Edges:
    wanted = range(len(forward))[nodes]
    reverse, own_width = empty_lists(len(wanted), width), forward.width

    def work(start: int, stop: int) -> None:
        slots, batch = (stop - start) * own_width, forward.packed[start:stop]
        sources, edges = cupy.empty(slots, np.int32), cupy.empty((slots, 1), np.uint64)
        launch(
            "flip_edges", thread_each(slots), batch, slots, own_width, start, wanted.start,
            len(wanted), sources, edges,
        )  # fmt: skip
        add_edges(reverse, sources, Edges(edges), KEEP_SELF_LOOPS)

    in_tiles(work, len(forward), own_width * (12 + _SORT_BYTES))
    return reverse


def renumber(lists: Edges, rows: Array, ids: Array) -> Edges:
    out, width = cupy.empty((len(rows), lists.width), np.uint64), lists.width

    def work(a: int, b: int) -> None:
        launch_warps("renumber", b - a, width, lists.packed, width, rows[a:b], b - a, ids, out[a:b])

    in_tiles(work, len(rows), spill_bytes(width))
    return Edges(out)


def prune(points: QuantizedVectors, lists: Edges, others: Edges, degree: int, alpha: float) -> None:
    words = ceil_div(3 * (lists.width + others.width), 2)  # an edge and a gap for each candidate

    def work(a: int, b: int) -> None:
        launch_warps(
            "prune", b - a, words, points.values, points.values.shape[1], lists.packed[a:b], b - a,
            lists.width, others.packed[a:b], others.width, degree, alpha,
        )  # fmt: skip

    in_tiles(work, len(lists), spill_bytes(words))


def reach(lists: Edges, seeds: Array, parents: Array) -> None:
    """Levels are launched in ever longer bursts, so the host seldom waits to see if it is over."""
    nodes, width = len(lists), lists.width
    claims, frontiers = cupy.full(nodes, NO_EDGE, np.uint64), cupy.empty((2, nodes), np.int32)
    frontiers[0, : len(seeds)] = seeds
    size, levels, burst = len(seeds), count(), _FIRST_LEVELS
    while size:
        sizes = cupy.zeros(burst + 1, np.int32)
        sizes[:1] = size
        for step, level in zip(range(burst), levels, strict=False):
            launch(
                "reach_level", min(thread_each(nodes), _MOST_BLOCKS), lists.packed, width, parents,
                frontiers[level % 2], frontiers[1 - level % 2], sizes[step:], level, claims,
            )  # fmt: skip
        size, burst = int(sizes[burst]), 2 * burst
    parents[:] = cupy.where(claims == NO_EDGE, parents, Edges(claims).ids)
