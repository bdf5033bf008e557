"""Edges across empty space, for data that lies in separate clusters.

A search that enters the wrong cluster fills its beam there, and needs edges that lead out. Rows
look for their nearest in ever thinner random subsets. In smooth data those distances grow
gently, and the long edges would only slow a search; where they leap, the edges are kept.
"""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_KEY, Array, Groups, QuantizedVectors, key_costs, split_ranges
from .effort import Effort, Site

_LEAP = 2.0  # in squared distance
# Landmarks are a sample of all the data that every shard holds, so that bridges cross shards.
LANDMARKS = 4096
_OF_THE_SHARD, _OF_THE_LANDMARKS = (4096, 1024, 256), (1024, 256, 64, 16, 3)
_NEAREST, _REVERSE = 3, 24  # candidates from each subset, and from incoming edges
_PROBES, _COMMON = 512, 0.1  # all rows are tried only if this share of a few find a leap
_ROWS_PER_SUBSET, _BATCH = 64, 2**16


def bridged(kernels: Kernels, lists: Array, bridges: Array | None) -> Array:
    if bridges is not None:
        kernels.add_edges(lists, kernels.xp.arange(len(lists), dtype=np.int32), bridges)
    return lists


def find_bridges(site: Site, near: Array, effort: Effort) -> Array | None:
    """Ranked lists, given each row's `near` candidates; None where the data needs none."""
    kernels, xp, points, rng = site.kernels, site.kernels.xp, site.points, site.rng
    linked, landmarks = (
        xp.flatnonzero(mask).astype(np.int32)[kernels.put(rng.permutation(int(mask.sum())))]
        for mask in (near[:, 0] != NO_KEY, site.landmarks)
    )
    seekers = linked[site.home[linked]]  # the others get theirs in their own shards
    subsets = [(linked, size) for size in _OF_THE_SHARD]
    subsets += [(landmarks, size) for size in _OF_THE_LANDMARKS]

    def beyond_a_leap(rows: Array) -> Array:
        found = [_nearest_in_subsets(kernels, points, rows, *subset, rng) for subset in subsets]
        keys, own = xp.sort(xp.concatenate(found, axis=1), axis=1), near[rows]
        costs = xp.where(keys == NO_KEY, 0, key_costs(keys))
        last_near = xp.where(own == NO_KEY, 0, key_costs(own)).max(axis=1, keepdims=True)
        before = xp.maximum(xp.concatenate([last_near, costs[:, :-1]], axis=1), last_near)
        return xp.where(xp.cumsum(costs / _LEAP > before, axis=1) > 0, keys, NO_KEY)

    probes = seekers[:_PROBES]
    if not len(probes):
        return None
    if int((beyond_a_leap(probes) != NO_KEY).any(axis=1).sum()) <= _COMMON * len(probes):
        return None
    lists = kernels.empty_lists(points.size, max(effort.degree // 2, len(subsets) * _NEAREST))
    for start in range(0, len(seekers), _BATCH):
        rows = seekers[start : start + _BATCH]
        kernels.add_edges(lists, rows, beyond_a_leap(rows))
    reverse = kernels.reverse_edges(lists, _REVERSE)
    kernels.prune(points, lists, reverse, effort.degree // 2, effort.alpha)
    return lists


def _nearest_in_subsets(
    kernels: Kernels,
    points: QuantizedVectors,
    rows: Array,
    shuffled: Array,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Each few rows get another subset, so that a cluster's rows lead to many others."""
    _, starts, stops = split_ranges(np.array([0]), np.array([len(rows)]), _ROWS_PER_SUBSET)
    size = min(size, len(shuffled))
    firsts = rng.integers(len(shuffled) - size + 1, size=len(starts))
    subsets = Groups(shuffled, firsts, firsts + size)
    return kernels.nearest(points, Groups(rows, starts, stops), points, subsets, _NEAREST)
