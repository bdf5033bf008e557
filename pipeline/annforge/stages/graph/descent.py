"""Lists of each row's nearest: from leaves alone, or by NN-Descent from there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import (
    ENDLESS,
    NO_KEY,
    Array,
    Groups,
    QuantizedVectors,
    ceil_div,
    key_ids,
    list_width,
)
from ...storage.blocks import Blocks
from .effort import Site
from .leaves import link_leaves, offer_nearest

_FOLLOWED = 48  # of a row's own edges, in a round
_NEAREST = 24  # edges that are also followed backwards, or to fill a short list
_TRIAL_ROWS = 2048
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
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Array,
    width: int,
    weights: Array | None = None,
) -> None:
    """From neighbours' neighbours; and in a cluster that is smaller than a list, from a sample."""
    xp = kernels.xp
    short = xp.flatnonzero(lists[:, width - 1] == NO_KEY).astype(np.int32)
    if len(short):
        graph = xp.ascontiguousarray(key_ids(lists)[:, :_NEAREST])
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
    A later round is tried on a sample first, since it costs as much however little it finds.
    """

    max_iterations: int = 20
    termination_threshold: float = 1e-4

    def improve(self, site: Site, lists: Array, weights: Array | None = None) -> None:
        kernels, xp, width = site.kernels, site.kernels.xp, lists.shape[1]
        active, worthwhile = xp.arange(len(lists), dtype=np.int32), 100 * self.termination_threshold
        settled, patience = (width // 6, max(3, width // 16)) if worthwhile else (0, ENDLESS)

        def searched(graph: Array, rows: Array) -> tuple[Array, Array]:
            """The rows' next lists, and how many edges of each are new."""
            before = lists[rows]
            seeds = xp.concatenate([key_ids(before), graph[rows]], axis=1)
            found = kernels.walk(
                site.points, graph, rows, seeds, width, width + 1, weights, patience
            )
            return found[:, :width], (before > found[:, width - 1 : width]).sum(axis=1)

        for turn in range(self.max_iterations):
            share = len(active) / len(lists)
            if turn and share <= worthwhile:
                return
            graph, changes = _both_ways(kernels, lists), xp.empty(len(active), np.int64)
            if turn and worthwhile:
                _, tried = searched(graph, active[:: ceil_div(len(active), _TRIAL_ROWS)].copy())
                if share * float(tried.mean()) / width <= worthwhile:
                    return
            for start, stop in Blocks(len(active), _ROWS_AT_A_TIME):
                lists[active[start:stop]], changes[start:stop] = searched(graph, active[start:stop])
            del graph
            if turn == 0 and weights is None:  # whoever found a row near is near to it too
                kernels.add_edges(lists, active, kernels.reverse_edges(lists, width))
            active = active[changes > settled]


def _both_ways(kernels: Kernels, lists: Array) -> Array:
    """A row's own list leads to more than its reverse edges do, so they only fill the room."""
    forward = key_ids(lists)[:, :_FOLLOWED]
    nearest = kernels.xp.ascontiguousarray(lists[:, :_NEAREST])
    reverse = kernels.reverse_edges(nearest, max(8, _FOLLOWED - forward.shape[1]))
    return kernels.xp.concatenate([forward, key_ids(reverse)], axis=1)
