"""Long-range edges, for data that lies in separate clusters.

A search that enters the wrong cluster fills its beam there, and needs edges that lead out. Rows
look for their nearest in ever thinner random subsets. In smooth data those distances grow
gently, and the long edges would only slow a search. So edges are kept only beyond a jump.
"""

from __future__ import annotations

import numpy as np

from ....kernels.arrays import Array, Groups, split_ranges
from ....kernels.packed_edges import Edges
from ..shard import ShardContext

_JUMP = 2.0  # a factor in squared distance
_OF_THE_SHARD, _OF_THE_GLOBAL_SAMPLE = (4096, 1024, 256), (1024, 256, 64, 16, 3)  # subsets' sizes
_NEAREST, _REVERSE = 3, 24  # candidates from each subset, and from incoming edges
_PROBES, _COMMON = 512, 0.1  # all rows are tried only if this share of a few find a jump
_ROWS_PER_SUBSET, _BATCH = 64, 2**16
_POOL = 2**15  # rows that the subsets are drawn from


def long_range_edges(context: ShardContext, near: Edges) -> Edges | None:
    """Pruned lists, given each row's `near` candidates; None where the data needs none."""
    kernels, shard, config, rng, _ = context
    xp = kernels.xp

    def shuffled(mask: Array, most: int) -> Array:
        rows = xp.flatnonzero(mask).astype(np.int32)
        return rows[kernels.put(rng.choice(len(rows), min(most, len(rows)), replace=False))]

    filled = near[:, 0].is_filled()
    connected, sampled = shuffled(filled, _POOL), shuffled(shard.in_global_sample, _POOL)
    wanting = filled & shard.primary  # the others get theirs in their own shards
    subsets = [(connected, size) for size in _OF_THE_SHARD]
    subsets += [(sampled, size) for size in _OF_THE_GLOBAL_SAMPLE]

    def beyond_a_jump(rows: Array) -> Edges:
        found = Edges.union(xp, *(_nearest_in_subsets(context, rows, *each) for each in subsets))
        costs, own = (xp.where(each.is_empty(), 0, each.costs) for each in (found, near[rows]))
        last_near = own.max(axis=1, keepdims=True)
        before = xp.maximum(xp.concatenate([last_near, costs[:, :-1]], axis=1), last_near)
        return found.where(xp, xp.cumsum(costs / _JUMP > before, axis=1) > 0)

    probes = shuffled(wanting, _PROBES)
    if not len(probes):
        return None
    if int(beyond_a_jump(probes).is_filled().any(axis=1).sum()) <= _COMMON * len(probes):
        return None
    lists = kernels.empty_lists(len(near), max(config.degree // 2, len(subsets) * _NEAREST))
    primary = shuffled(wanting, len(near))
    for start in range(0, len(primary), _BATCH):
        rows = primary[start : start + _BATCH]
        kernels.add_edges(lists, rows, beyond_a_jump(rows))
    reverse = kernels.reverse_edges(lists, _REVERSE)
    kernels.prune(shard.points, lists, reverse, config.degree // 2, config.alpha)
    return lists


def _nearest_in_subsets(context: ShardContext, rows: Array, shuffled: Array, size: int) -> Edges:
    """Each few rows get another subset, so that a cluster's rows lead to many others."""
    _, starts, stops = split_ranges(np.array([0]), np.array([len(rows)]), _ROWS_PER_SUBSET)
    size, points = min(size, len(shuffled)), context.points
    firsts = context.rng.integers(len(shuffled) - size + 1, size=len(starts))
    subsets = Groups(shuffled, firsts, firsts + size)
    return context.kernels.nearest(points, Groups(rows, starts, stops), points, subsets, _NEAREST)
