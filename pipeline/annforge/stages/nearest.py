"""The `nearest` kernel, for callers that want ids and no costs."""

from __future__ import annotations

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Groups, QuantizedVectors
from ..kernels.packed_edges import Edges
from ..storage.blocks import Blocks

_LEAST_COPIED, _MOST_COPIES = 2**18, 8


def nearest_ids(
    kernels: Kernels,
    queries: QuantizedVectors,
    sets: Groups,
    targets: QuantizedVectors,
    among: Groups,
    k: int,
    weights: Array | None = None,
) -> Array:
    """Within each pair of groups; -1 pads."""
    return ids_of(kernels, kernels.nearest(queries, sets, targets, among, k, weights))


def ids_of(kernels: Kernels, edges: Edges, out: Array | None = None) -> Array:
    """A copy, which on a CPU several threads make."""
    ids = kernels.xp.empty(edges.packed.shape, np.int32) if out is None else out

    def copy(start: int, stop: int) -> None:
        ids[start:stop] = edges.ids[start:stop]

    size = max(_LEAST_COPIED // max(edges.width, 1), len(edges) // _MOST_COPIES) + 1
    kernels.for_each(copy, Blocks(len(edges), size))
    return ids


def nearest_of_all(
    kernels: Kernels, queries: QuantizedVectors, targets: QuantizedVectors, k: int
) -> Array:
    """Every query against every target. With fewer than k targets, there are fewer columns."""
    rows, among = (Groups.in_order(kernels.xp, [side.size]) for side in (queries, targets))
    return nearest_ids(kernels, queries, rows, targets, among, min(k, targets.size))


def rows_by_label(kernels: Kernels, labels: Array, count: int) -> Groups:
    """For each of `count` labels, the rows that have it. A row may have several."""
    numbers = kernels.xp.arange(len(labels), dtype=np.int32)
    return kernels.group_by_label(numbers, labels.reshape(len(labels), -1), count)
