"""Shards are groups of nearby top-level leaders, so leaves are the same at any shard count."""

from __future__ import annotations

import math

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Host, Points
from ..nearest import nearest_of_all
from .carve import MOST_LEADERS
from .effort import Effort

_LEADERS_PER_SHARD = 24


def most_copies(shards: int) -> int:
    """Shards that one row is sent to. Small regions have more borders, so they overlap more."""
    return min(6, math.ceil(math.sqrt(shards)) + 1)


def shard_overlap(shards: int) -> int:
    """A shard also holds border rows, up to this many times the rows that it owns.

    One that gets more, which takes very skewed data, is linked in pieces.
    """
    return min(shards, most_copies(shards) + 1)


def leader_count(rows: int, shards: int, effort: Effort) -> int:
    sets_of_eight_leaves = rows * effort.fanout // (8 * effort.leaf_size)
    return max(
        min(sets_of_eight_leaves, MOST_LEADERS), 2 * effort.fanout, _LEADERS_PER_SHARD * shards
    )


def group_leaders(leaders: Host, loads: Host, shards: int) -> Host:
    """Each leader's shard: halve by 2-means, again and again, cutting where the loads balance."""
    if shards == 1 or len(leaders) <= 1:
        return np.zeros(len(leaders), np.int32)
    first_shards, centred = shards // 2, leaders - leaders.mean(axis=0)
    direction = centred[np.einsum("ij,ij->i", centred, centred).argmax()]
    for _ in range(10):
        order = np.argsort(np.einsum("ij,j->i", centred, direction), kind="stable")
        before = np.cumsum(loads[order]) - loads[order] / 2
        cut = np.searchsorted(before, loads.sum() * first_shards / shards)
        low, high = np.split(order, [np.clip(cut, 1, len(order) - 1)])
        direction = centred[high].mean(axis=0) - centred[low].mean(axis=0)
    shard_of = np.empty(len(leaders), np.int32)
    shard_of[low] = group_leaders(leaders[low], loads[low], first_shards)
    shard_of[high] = first_shards + group_leaders(leaders[high], loads[high], shards - first_shards)
    return shard_of


def assign(
    kernels: Kernels, points: Points, leaders: Points, shard_of: Array, fanout: int, copies: int
) -> tuple[Array, Array]:
    """Each row's shards, its home first, and the leaders that it joins in them; -1 pads.

    Leaders beyond the row's first few shards give way to further ones within them.
    """
    xp = kernels.xp
    labels = nearest_of_all(kernels, points, leaders, fanout * 3 // 2)
    owners, rows = shard_of[labels], xp.arange(points.size)
    allowed = xp.zeros(labels.shape, bool)
    shards = xp.empty((points.size, copies), np.int32)
    for copy in range(copies):
        first = allowed[:, :fanout].argmin(axis=1)
        shards[:, copy] = xp.where(allowed[rows, first], -1, owners[rows, first])
        allowed |= owners == shards[:, copy, None]
    order = xp.argsort(~allowed, axis=1, kind="stable")[:, :fanout]
    return shards, xp.take_along_axis(xp.where(allowed, labels, -1), order, axis=1)
