"""Lists of each row's nearest: from leaves alone, or by NN-Descent from there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_KEY, Array, Groups, Points, key_ids, list_width
from ...storage.blocks import Blocks
from .effort import Site
from .leaves import link_leaves, offer_nearest

_SAMPLED = 24  # edges that are followed, in each direction
_FEW_MISSED = 0.25  # of the rows: then the first round has served all the others well
_ROWS_AT_A_TIME = 2**14


def leaf_neighbours(width: int) -> int:
    return math.isqrt(width)


def from_leaves(site: Site, width: int, per_leaf: int) -> Array:
    """Whoever finds a row very near is a candidate for it too."""
    kernels, lists = site.kernels, link_leaves(site, width, per_leaf)
    nearest = kernels.xp.ascontiguousarray(lists[:, : list_width(min(width, 4 * per_leaf))])
    reverse = kernels.reverse_edges(nearest, nearest.shape[1])
    kernels.add_edges(lists, kernels.xp.arange(len(lists), dtype=np.int32), reverse)
    return lists


def fill_short(
    kernels: Kernels, points: Points, lists: Array, width: int, weights: Array | None = None
) -> None:
    """From neighbours' neighbours; and in a cluster that is smaller than a list, from a sample."""
    xp = kernels.xp
    short = xp.flatnonzero(lists[:, width - 1] == NO_KEY).astype(np.int32)
    if len(short):
        graph = xp.ascontiguousarray(key_ids(lists)[:, :_SAMPLED])
        for start, stop in Blocks(len(short), _ROWS_AT_A_TIME):
            rows = short[start:stop]
            found = kernels.walk(points, graph, rows, graph[rows], 8, width + 1, weights)
            kernels.add_edges(lists, rows, found)
        short = short[lists[short, width - 1] == NO_KEY]
    if len(short):
        sample = kernels.xp.arange(
            0, points.size, max(1, points.size // (4 * width)), dtype=np.int32
        )
        sets = Groups.of_sizes(short, Blocks(len(short), _ROWS_AT_A_TIME).sizes)
        among = Groups(sample, 0 * sets.starts, 0 * sets.stops + len(sample))
        offer_nearest(kernels, points, lists, sets, among, width + 1, weights)


@dataclass(frozen=True)
class Descent:
    """In each round a row meets its neighbours' neighbours, in both directions.

    It does so best first, in a graph that is frozen for the round, and so measures no pair twice.
    A row that has kept five sixths of its list has little left to find, and sits out later rounds.
    """

    max_iterations: int = 20
    termination_threshold: float = 1e-4

    def improve(self, site: Site, lists: Array, weights: Array | None = None) -> None:
        kernels, xp, width = site.kernels, site.kernels.xp, lists.shape[1]
        active = xp.arange(len(lists), dtype=np.int32)
        settled = width // 6 if self.termination_threshold else 0
        for turn in range(self.max_iterations):
            graph, changes = _both_ways(kernels, lists), xp.empty(len(active), np.int64)
            for start, stop in Blocks(len(active), _ROWS_AT_A_TIME):
                rows = active[start:stop]
                before = lists[rows]
                seeds = xp.concatenate([key_ids(before), graph[rows]], axis=1)
                found = kernels.walk(site.points, graph, rows, seeds, width, width + 1, weights)
                lists[rows] = after = found[:, :width]
                changes[start:stop] = (before > after[:, -1:]).sum(axis=1)
            unsettled = changes > settled
            if turn == 0 and weights is None:
                missed = _offer_reverses(kernels, lists)
                if settled and int(missed.sum()) <= _FEW_MISSED * len(lists):
                    unsettled &= missed
            active = active[unsettled]
            if not len(active) or int(changes.sum()) <= self.termination_threshold * lists.size:
                return


def _offer_reverses(kernels: Kernels, lists: Array) -> Array:
    """Whoever found a row near is near to it too. It returns which rows had missed such a one."""
    worst, rows = lists[:, -1].copy(), kernels.xp.arange(len(lists), dtype=np.int32)
    kernels.add_edges(lists, rows, kernels.reverse_edges(lists, lists.shape[1]))
    return lists[:, -1] != worst


def _both_ways(kernels: Kernels, lists: Array) -> Array:
    nearest = kernels.xp.ascontiguousarray(lists[:, :_SAMPLED])
    reverse = kernels.reverse_edges(nearest, _SAMPLED)
    return kernels.xp.concatenate([key_ids(nearest), key_ids(reverse)], axis=1)
