"""Which rows go to which shards.

A shard is a group of nearby top-level leaders of the ball carving, and a row goes to the shards of
the leaders that it joins. So the leaves are much the same at any number of shards.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Array, Host, QuantizedVectors
from ...coarse_quantizer import CoarseQuantizer
from ...job import Job
from ...lloyd import fitted_coarse_quantizer, identity_quantizer
from ...metrics import unit_rows
from ...outliers import InlierBox

_TRIAL_ROWS = 2048
_CACHE_GROUPS = 64


def as_euclidean(kernels: Kernels, vectors: Array, metric: str) -> Array:
    """A graph is built by L2 distances. Under cosine and inner product, between directions."""
    return vectors if metric == "l2" else unit_rows(kernels, vectors)


def replication_factor(shards: int) -> int:
    """The most shards that a row goes to. Small shards have more borders, so they overlap more."""
    return min(6, math.ceil(math.sqrt(shards)) + 1)


def shard_overlap(shards: int) -> int:
    """With replicas, a shard has room for this many times its primary rows.

    One that gets more, which takes very skewed data, is built in batches.
    """
    return min(shards, replication_factor(shards) + 1)


class Partition(NamedTuple):
    leaders: QuantizedVectors
    shard_of: Array  # for each leader
    coarse: CoarseQuantizer  # many shards have too many leaders to compare each row with

    @classmethod
    def train(
        cls,
        kernels: Kernels,
        job: Job,
        sample: QuantizedVectors,
        leaders: QuantizedVectors,
        shards: int,
        fanout: int,
    ) -> Partition:
        leaders, rng = _nearby_together(kernels, leaders), job.rng("regions")
        centroids = leaders.values[:, : leaders.dim].astype(np.float32)
        trial = QuantizedVectors(sample.values[-_TRIAL_ROWS:], sample.dim)
        quantizer = identity_quantizer(leaders)
        coarse = fitted_coarse_quantizer(kernels, quantizer, centroids, trial, rng)
        shard_of = np.zeros(leaders.size, np.int32)
        if shards > 1:
            labels = kernels.get(coarse.nearest_points(kernels, sample, leaders, fanout))
            loads = np.bincount(labels.ravel(), minlength=leaders.size)
            inliers = InlierBox.of_ordered(kernels, centroids)  # or outliers choose the cuts
            shard_of = group_leaders(inliers.clipped(kernels.get(centroids)), loads, shards)
        return cls(leaders, kernels.put(shard_of), coarse)

    def assign(
        self, kernels: Kernels, points: QuantizedVectors, fanout: int, replicas: int
    ) -> tuple[Array, Array]:
        """Each row's shards, its primary first, and the leaders that it joins in them; -1 pads.

        Leaders beyond the row's first few shards give way to further ones within those shards.
        """
        xp, (leaders, shard_of, coarse) = kernels.xp, self
        tried = fanout if int(shard_of.max()) < replicas else fanout * 3 // 2
        labels = coarse.nearest_points(kernels, points, leaders, tried)
        owners = xp.ascontiguousarray(shard_of[labels].T)  # so each step is a long, simple loop
        allowed = xp.zeros(owners.shape, bool)
        shards = xp.full((replicas, points.size), -1, np.int32)
        for replica in range(replicas):
            for rank in reversed(range(len(owners[:fanout]))):
                shards[replica] = xp.where(allowed[rank], shards[replica], owners[rank])
            allowed |= owners == shards[replica]
        joined, crowded = labels[:, :fanout].copy(), xp.flatnonzero(~allowed[:fanout].all(axis=0))
        allowed = allowed.T[crowded]
        order = xp.argsort(~allowed, axis=1, kind="stable")[:, :fanout]
        joined[crowded] = xp.take_along_axis(xp.where(allowed, labels[crowded], -1), order, axis=1)
        # Where the coarse quantizer finds too few leaders, it repeats the first.
        joined[:, 1:] = xp.where(joined[:, 1:] == joined[:, :1], -1, joined[:, 1:])
        return xp.ascontiguousarray(shards.T), joined


def _nearby_together(kernels: Kernels, leaders: QuantizedVectors) -> QuantizedVectors:
    """Rows are worked on in their leaders' order, so what one needs is mostly in cache already."""
    values = kernels.get(leaders.values).astype(np.float32)
    groups = group_leaders(values, np.ones(leaders.size), min(_CACHE_GROUPS, leaders.size // 8 + 1))
    return kernels.take(leaders, kernels.put(np.argsort(groups, kind="stable").astype(np.int32)))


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
