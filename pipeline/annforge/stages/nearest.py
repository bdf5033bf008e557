"""The `nearest` kernel, for callers that want ids and no costs."""

from __future__ import annotations

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Groups, QuantizedVectors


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
    edges = kernels.nearest(queries, sets, targets, among, k, weights)
    return kernels.xp.ascontiguousarray(edges.ids)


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
