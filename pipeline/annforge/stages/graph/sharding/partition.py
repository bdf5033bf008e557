"""Which rows go to which shards.

Each shard has a centroid, from k-means, and a bias that keeps it from getting too many rows. A
row's primary shard is the one with the least cost, which is its squared distance plus the bias.
The row is also replicated to the shards whose borders are near, since its neighbours may lie there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Array, Groups, Host, QuantizedVectors, ranks_within
from ....kernels.packed_edges import Edges
from ....storage.blocks import Blocks
from ...lloyd import as_points, means
from ...metrics import unit_rows
from ...outliers import InlierBox
from ..bisection import even_groups
from .sizes import FEWEST_SAMPLED, IMBALANCE, MOST_SAMPLED, ShardSizes

MOST_REPLICAS = 6
ROUNDS, _MOVING_ROUNDS = 18, 10  # in the later ones, only the biases change
_DECAY = 0.8  # of a bias in each round, since a centroid that has moved may need less
_ROWS_AT_A_TIME, _VALUES_AT_A_TIME = 2**16, 2**22


def as_euclidean(kernels: Kernels, vectors: Array, metric: str) -> Array:
    """A graph is built by L2 distances. Under cosine and inner product, between directions."""
    return vectors if metric == "l2" else unit_rows(kernels, vectors)


class Partition(NamedTuple):
    centroids: QuantizedVectors  # there may be fewer than shards: the last shards are then empty
    biases: Host
    margins: Host  # a shard gets a replica of each row that is nearer than this to their border

    @classmethod
    def train(cls, kernels: Kernels, sample: QuantizedVectors, sizes: ShardSizes) -> Partition:
        """Each shard that has a centroid is the primary shard of some of the shuffled sample."""
        sample = QuantizedVectors(sample.values[: MOST_SAMPLED * sizes.shards], sample.dim)
        balanced = _balanced_kmeans(kernels, sample, min(sizes.shards, sample.size))
        shards, distances = map(kernels.get, balanced._borders(kernels, sample))
        most = IMBALANCE * sizes.replicas * sample.size / sizes.shards
        room = most - np.bincount(shards[:, 0], minlength=balanced.centroids.size)
        wanted = round((sizes.replicas - 1) * sample.size)
        margins = _margins(shards[:, 1:].ravel(), distances.ravel(), room, wanted)
        return balanced._replace(margins=margins)

    def primary_shards(self, kernels: Kernels, points: QuantizedVectors) -> Array:
        return kernels.xp.ascontiguousarray(self._nearest(kernels, points, 1).ids)

    def shards(self, kernels: Kernels, points: QuantizedVectors) -> Array:
        """Each row's shards, its primary first; -1 fills the other places."""
        xp, margins, found = kernels.xp, kernels.put(self.margins), []
        for start, stop in Blocks(points.size, _ROWS_AT_A_TIME):
            some = QuantizedVectors(points.values[start:stop], points.dim)
            shards, distances = self._borders(kernels, some)
            shards[:, 1:] = xp.where(distances < margins[shards[:, 1:]], shards[:, 1:], -1)
            found.append(shards)
        return xp.concatenate(found)

    def _nearest(self, kernels: Kernels, points: QuantizedVectors, k: int) -> Edges:
        centroids = self.centroids
        rows, among = (Groups.in_order(kernels.xp, [side.size]) for side in (points, centroids))
        weights = kernels.put(np.stack([np.ones_like(self.biases), self.biases], axis=1))
        return kernels.nearest(points, rows, centroids, among, min(k, centroids.size), weights)

    def _borders(self, kernels: Kernels, points: QuantizedVectors) -> tuple[Array, Array]:
        """Each row's cheapest shards; and how far it is from the first's border with the others."""
        xp, found = kernels.xp, self._nearest(kernels, points, MOST_REPLICAS)
        shards, costs = xp.ascontiguousarray(found.ids), found.costs
        pairs = shards[:, :1].astype(np.int64) * self.centroids.size + shards[:, 1:]
        met = xp.unique(pairs)
        spacings = self._spacings(kernels, met)[xp.searchsorted(met, pairs)]
        return shards, (costs[:, 1:] - costs[:, :1]) / (2 * spacings)

    def _spacings(self, kernels: Kernels, pairs: Array) -> Array:
        """The distances between some pairs of centroids. None is zero."""
        xp, (values, dim) = kernels.xp, self.centroids
        squares = xp.empty(len(pairs), np.float64)
        for start, stop in Blocks(len(pairs), _VALUES_AT_A_TIME // dim + 1):
            first, second = pairs[start:stop] // len(values), pairs[start:stop] % len(values)
            gaps = values[first].astype(np.float32) - values[second]
            squares[start:stop] = kernels.squared_norms(gaps)
        return xp.sqrt(xp.maximum(squares, 1e-60))


def _balanced_kmeans(kernels: Kernels, sample: QuantizedVectors, count: int) -> Partition:
    """Lloyd's rounds, from an even split. In each, the biases of overfull shards are raised."""
    xp, inliers = kernels.xp, sample.values
    if inliers.dtype == np.float32:  # or outliers would drag their centroids away
        inliers = kernels.put(InlierBox.of(kernels, inliers).clipped(kernels.get(inliers)))
        inliers = inliers.astype(np.float32)
    first = kernels.get(inliers[: FEWEST_SAMPLED * count]).astype(np.float32)
    labels, biases = kernels.put(even_groups(first, count)), np.zeros(count, np.float32)
    centroids = inliers[:count, : sample.dim].astype(np.float32)
    for done in range(ROUNDS):
        if done < _MOVING_ROUNDS:
            sums = kernels.sum_by_label(inliers[: len(labels)], labels, count)[:, : sample.dim]
            centroids = means(kernels, sums, xp.bincount(labels, minlength=count), centroids)
            points, biases = as_points(kernels, centroids, sample), _DECAY * biases
        partition = Partition(points, biases, np.zeros(count))
        found = partition._nearest(kernels, sample, 2)
        labels = xp.ascontiguousarray(found.ids[:, 0])
        leads = kernels.get(found.costs[:, -1] - found.costs[:, 0])
        raised = _evicting(kernels.get(labels), leads, count)
        if done >= _MOVING_ROUNDS and not raised.any():
            break
        biases = biases + raised
    used = np.unique(kernels.get(labels))
    points = kernels.take(points, kernels.put(used))
    return Partition(points, partition.biases[used], np.zeros(len(used)))


def _evicting(labels: Host, leads: Host, count: int) -> Host:
    """How much dearer each overfull shard must be, for its surplus rows to choose their second."""
    sizes = np.bincount(labels, minlength=count)
    mean, raised = len(labels) / count, np.zeros(count, np.float32)
    full = np.flatnonzero(sizes > IMBALANCE * mean)
    surplus = (sizes[full] - (1 + IMBALANCE) / 2 * mean).astype(np.int64)
    raised[full] = leads[np.lexsort((leads, labels))][(np.cumsum(sizes) - sizes)[full] + surplus]
    return raised


def _margins(shards: Host, distances: Host, room: Host, wanted: int) -> Host:
    """One margin that admits `wanted` of these replicas, narrowed where a shard lacks room."""
    order, sizes = np.lexsort((distances, shards)), np.bincount(shards, minlength=len(room))
    shards, distances = shards[order], distances[order]
    fits, margins = ranks_within(sizes) < room[shards], np.full(len(room), np.inf)
    np.minimum.at(margins, shards[~fits], distances[~fits])
    return np.minimum(margins, np.append(np.sort(distances[fits]), np.inf)[: wanted + 1][-1])
