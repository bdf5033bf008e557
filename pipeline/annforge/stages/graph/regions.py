"""Shards are groups of nearby top-level leaders, so leaves are the same at any shard count."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Host, QuantizedVectors
from ..coarse_quantizer import CoarseQuantizer
from ..job import Job
from ..lloyd import fitted_coarse_quantizer, identity_quantizer
from ..outliers import InlierBox
from .carve import MOST_LEADERS
from .effort import Effort

_LEADERS_PER_SHARD = 24
_TRIAL_ROWS = 2048
_PLACES = 64


class Regions(NamedTuple):
    leaders: QuantizedVectors
    shard_of: Array
    router: CoarseQuantizer  # many shards have too many leaders to compare each row with

    @classmethod
    def of_sample(
        cls,
        kernels: Kernels,
        sample: QuantizedVectors,
        leaders: QuantizedVectors,
        shards: int,
        fanout: int,
        rng: np.random.Generator,
    ) -> Regions:
        leaders = in_order_of_place(kernels, leaders)
        centroids = leaders.values[:, : leaders.dim].astype(np.float32)
        trial = QuantizedVectors(sample.values[-_TRIAL_ROWS:], sample.dim)
        router = fitted_coarse_quantizer(
            kernels, identity_quantizer(leaders), centroids, trial, rng
        )
        shard_of = np.zeros(leaders.size, np.int32)
        if shards > 1:
            labels = kernels.get(router.nearest_points(kernels, sample, leaders, fanout))
            loads = np.bincount(labels.ravel(), minlength=leaders.size)
            bulk = InlierBox.of_ordered(kernels, centroids)  # or outliers choose the cuts
            shard_of = group_leaders(bulk.clipped(kernels.get(centroids)), loads, shards)
        return cls(leaders, kernels.put(shard_of), router)

    @classmethod
    def load(cls, kernels: Kernels, job: Job) -> Regions:
        saved = job.scratch.load("regions")
        leaders = QuantizedVectors(kernels.put(saved["leaders"]), job.dim)
        return cls(leaders, kernels.put(saved["shard_of"]), CoarseQuantizer.of_arrays(saved))

    def save(self, kernels: Kernels, job: Job) -> None:
        leaders, shard_of = kernels.get(self.leaders.values), kernels.get(self.shard_of)
        job.scratch.save("regions", leaders=leaders, shard_of=shard_of, **self.router.arrays())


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


def in_order_of_place(kernels: Kernels, leaders: QuantizedVectors) -> QuantizedVectors:
    """Rows are worked on in their leaders' order. So what one needs is mostly in cache already."""
    values = kernels.get(leaders.values).astype(np.float32)
    places = group_leaders(values, np.ones(leaders.size), min(_PLACES, leaders.size // 8 + 1))
    return kernels.take(leaders, kernels.put(np.argsort(places, kind="stable").astype(np.int32)))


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
    kernels: Kernels, points: QuantizedVectors, regions: Regions, fanout: int, copies: int
) -> tuple[Array, Array]:
    """Each row's shards, its home first, and the leaders that it joins in them; -1 pads.

    Leaders beyond the row's first few shards give way to further ones within them.
    """
    xp, (leaders, shard_of, router) = kernels.xp, regions
    roomy = int(shard_of.max()) < copies
    labels = router.nearest_points(kernels, points, leaders, fanout if roomy else fanout * 3 // 2)
    owners = xp.ascontiguousarray(shard_of[labels].T)  # so that each step is a long, simple loop
    allowed, shards = xp.zeros(owners.shape, bool), xp.full((copies, points.size), -1, np.int32)
    for copy in range(copies):
        for rank in reversed(range(len(owners[:fanout]))):
            shards[copy] = xp.where(allowed[rank], shards[copy], owners[rank])
        allowed |= owners == shards[copy]
    joined, crowded = labels[:, :fanout].copy(), xp.flatnonzero(~allowed[:fanout].all(axis=0))
    allowed = allowed.T[crowded]
    order = xp.argsort(~allowed, axis=1, kind="stable")[:, :fanout]
    joined[crowded] = xp.take_along_axis(xp.where(allowed, labels[crowded], -1), order, axis=1)
    joined[:, 1:] = xp.where(joined[:, 1:] == joined[:, :1], -1, joined[:, 1:])  # a router pads so
    return xp.ascontiguousarray(shards.T), joined
