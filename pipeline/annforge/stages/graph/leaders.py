"""The top level of the ball carving: a shard draws leaders, and its rows join the nearest."""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Groups, Host, QuantizedVectors
from ..lloyd import as_points
from ..nearest import nearest_ids
from .bisection import even_groups

MOST_LEADERS = 1000  # that one set is carved around
_MOST_HANDICAP = 2  # times a leader's distance from the mean, in case outliers stretch the usual
_CACHED_ROWS, _MOST_CACHE_GROUPS = 2**14, 64


def join_leaders(
    kernels: Kernels,
    points: QuantizedVectors,
    joining: list[tuple[Array, int]],
    set_size: int,
    even: bool,
    rng: np.random.Generator,
) -> Array:
    """The leaders that each row joins, and then -1. `joining` has masks of rows, with fanouts.

    A row is as likely to lead as its fanout is large, so that the sets are about equally large.
    """
    xp = kernels.xp
    classes = [(xp.flatnonzero(mask).astype(np.int32), fanout) for mask, fanout in joining]
    classes = [(rows, fanout) for rows, fanout in classes if len(rows) and fanout]
    widest, total = max(each for _, each in classes), sum(len(r) * each for r, each in classes)
    wanted, chosen = max(min(total // set_size, MOST_LEADERS), 2 * widest), []
    for rows, fanout in classes:
        count = min(len(rows), round(wanted * len(rows) * fanout / total))
        chosen.append(rows[kernels.put(rng.choice(len(rows), count, replace=False))])
    leaders = _nearby_together(kernels, points, np.sort(kernels.get(xp.concatenate(chosen))))
    among = Groups.in_order(xp, [leaders.size])
    weights = handicaps(kernels, leaders, among) if even else None
    labels = xp.full((points.size, min(widest, leaders.size)), -1, np.int32)
    for rows, fanout in classes:
        asking, k = Groups.of_sizes(rows, [len(rows)]), min(fanout, leaders.size)
        labels[rows, :k] = nearest_ids(kernels, points, asking, leaders, among, k, weights)
    return labels


def handicaps(kernels: Kernels, leaders: QuantizedVectors, sets: Groups) -> Array:
    """In many dimensions, a leader near its set's mean is the nearest for most of the rows.

    These weights make it count as if it were as far out as the others. The leaves are then more
    even, which takes fewer products, and each has its share of the hubs.
    """
    xp, sizes = kernels.xp, kernels.put(sets.sizes)
    labels = kernels.put(np.repeat(np.arange(len(sizes), dtype=np.int32), sets.sizes))
    sums = kernels.sum_by_label(leaders.values, labels, len(sizes))[:, : leaders.dim]
    means = as_points(kernels, (sums / sizes[:, None]).astype(np.float32), leaders)
    each = Groups.in_order(xp, np.ones(len(sizes), int))
    distances = xp.ascontiguousarray(kernels.nearest(leaders, sets, means, each, 1).costs)
    usual = (kernels.sum_by_label(distances, labels, len(sizes)) / sizes[:, None])[labels]
    extra = xp.clip(usual - distances, 0, _MOST_HANDICAP * distances).astype(np.float32)
    return xp.concatenate([xp.ones_like(extra), extra], axis=1)


def _nearby_together(kernels: Kernels, points: QuantizedVectors, rows: Host) -> QuantizedVectors:
    """Rows are worked on in their leaders' order, so what one needs is mostly in cache already."""
    values = kernels.get(kernels.take(points, kernels.put(rows)).values).astype(np.float32)
    groups = even_groups(values, min(points.size // _CACHED_ROWS + 1, _MOST_CACHE_GROUPS))
    return kernels.take(points, kernels.put(rows[np.argsort(groups, kind="stable")]))
