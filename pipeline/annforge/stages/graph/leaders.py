"""The top level of the ball carving: a shard draws leaders, and its rows join the nearest."""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Groups, Host, QuantizedVectors
from ..nearest import nearest_ids
from .bisection import even_groups

MOST_LEADERS = 1000  # that one set is carved around
_CACHED_ROWS, _MOST_CACHE_GROUPS = 2**14, 64


def join_leaders(
    kernels: Kernels,
    points: QuantizedVectors,
    fanouts: Host,
    set_size: int,
    rng: np.random.Generator,
) -> Array:
    """The leaders that each row joins: its nearest `fanouts[row]`, and then -1.

    A row is as likely to lead as its fanout is large, so that the sets are about equally large.
    """
    widest, joining = int(fanouts.max()), np.flatnonzero(fanouts)
    count = max(min(int(fanouts.sum()) // set_size, MOST_LEADERS), 2 * widest)
    count = min(count, len(joining))
    draws = rng.standard_exponential(len(joining), np.float32) / fanouts[joining]
    chosen = joining[np.argpartition(draws, count - 1)[:count]].astype(np.int32)
    leaders = _nearby_together(kernels, points, np.sort(chosen))
    among = Groups.in_order(kernels.xp, [count])
    labels = kernels.xp.full((points.size, min(widest, count)), -1, np.int32)
    for fanout in np.flatnonzero(np.bincount(fanouts[joining])).tolist():
        rows, k = (
            kernels.put(np.flatnonzero(fanouts == fanout).astype(np.int32)),
            min(fanout, count),
        )
        asking = Groups.of_sizes(rows, [len(rows)])
        labels[rows, :k] = nearest_ids(kernels, points, asking, leaders, among, k)
    return labels


def _nearby_together(kernels: Kernels, points: QuantizedVectors, rows: Host) -> QuantizedVectors:
    """Rows are worked on in their leaders' order, so what one needs is mostly in cache already."""
    values = kernels.get(kernels.take(points, kernels.put(rows)).values).astype(np.float32)
    groups = even_groups(values, min(points.size // _CACHED_ROWS + 1, _MOST_CACHE_GROUPS))
    return kernels.take(points, kernels.put(rows[np.argsort(groups, kind="stable")]))
