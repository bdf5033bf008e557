"""Assigns rows to their nearest centroids.

With many centroids, assignment has two levels. The centroids are grouped under coarse centroids,
and a row is compared only with those in the few groups that it probes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import KEEP_SELF_LOOPS, Array, Host, QuantizedVectors, ScalarQuantizer, TopK
from ..storage.blocks import Blocks
from .nearest import nearest_of_all, rows_by_label
from .outliers import EVERYWHERE, InlierBox

_ENOUGH = 0.99  # of the rows
_CHEAP = 8192  # centroids: a row may always try this many, and otherwise a quarter of them
_EDGES_AT_A_TIME = _VALUES_AT_A_TIME = 2**20


class CoarseQuantizer(NamedTuple):
    quantizer: ScalarQuantizer
    coarse_centroids: Host
    n_probes: int  # the groups that a row probes; 0 compares it with every centroid
    box: InlierBox = EVERYWHERE  # the quantizer suits only the rows and centroids within it

    def fitted(self, kernels: Kernels, centroids: Array, rows: QuantizedVectors) -> CoarseQuantizer:
        """With the fewest probes that match exact assignment on nearly all of `rows`."""
        targets, coarse = kernels.scalar_quantize(centroids, self.quantizer), self.points(kernels)
        most = min(max(coarse.size // 4, _CHEAP * coarse.size // targets.size), coarse.size)
        group_of = nearest_of_all(kernels, targets, coarse, 1)
        wanted = group_of[nearest_of_all(kernels, rows, targets, 1)[:, 0]]
        hits = kernels.get(nearest_of_all(kernels, rows, coarse, most) == wanted)
        n_probes = min(most, 1 + int((np.cumsum(hits.mean(axis=0)) < _ENOUGH).sum()))
        return self._replace(n_probes=0 if 2 * n_probes > coarse.size else n_probes)

    def nearest(self, kernels: Kernels, vectors: Array, centroids: Array, k: int = 1) -> Array:
        return Assigner(kernels, self, centroids).nearest(vectors, k)

    def sums(
        self, kernels: Kernels, vectors: Array, labels: Array, count: int
    ) -> tuple[Array, Array]:
        """Each label's sum and count, without the outliers, which would drag its mean away."""
        if (far := self.box.outliers(kernels, vectors)) is not None:
            labels = kernels.xp.where(far, np.int32(count), labels)
        sums = kernels.sum_by_label(vectors, labels, count + 1)
        return sums[:count], kernels.xp.bincount(labels, minlength=count + 1)[:count]

    def points(self, kernels: Kernels) -> QuantizedVectors:
        """The coarse centroids."""
        return kernels.scalar_quantize(kernels.put(self.coarse_centroids), self.quantizer)


class Assigner:
    """Some centroids, quantized and grouped on the device, for any number of blocks of rows."""

    def __init__(self, kernels: Kernels, coarse: CoarseQuantizer, centroids: Array) -> None:
        self._kernels, self.coarse, self.centroids = kernels, coarse, centroids
        self._within, self._inliers = None, centroids
        outlying = coarse.box.outliers(kernels, centroids)
        if outlying is not None and not bool(outlying.all()):
            self._within = kernels.xp.flatnonzero(~outlying).astype(np.int32)
            self._inliers = centroids[self._within]
        self._targets = kernels.scalar_quantize(self._inliers, coarse.quantizer)
        if coarse.n_probes:
            heads = coarse.points(kernels)
            labels = nearest_of_all(kernels, self._targets, heads, 1)
            groups = rows_by_label(kernels, labels, heads.size)
            filled = np.flatnonzero(groups.sizes).astype(np.int32)
            self._heads, self._groups = (
                kernels.take(heads, kernels.put(filled)),
                groups.pick(filled),
            )

    def nearest(self, vectors: Array, k: int = 1) -> Array:
        """Outliers are compared with every centroid, exactly."""
        kernels, xp, quantizer = self._kernels, self._kernels.xp, self.coarse.quantizer
        points = kernels.scalar_quantize(vectors, quantizer)
        if k > 1 or not quantizer.quantized:
            found = self._nearest_points(points, k)
        else:
            found = _exactly_nearer(
                kernels, vectors, self._inliers, self._nearest_points(points, 2)
            )
        found = found if self._within is None else self._within[found]
        if (far := self.coarse.box.outliers(kernels, vectors)) is not None:
            rows = xp.flatnonzero(far)
            best = TopK.empty(xp, len(rows), found.shape[1])
            kernels.exact_search(vectors[rows].astype(np.float32), self.centroids, 0, False, best)
            found[rows] = best.ids.astype(np.int32)
        return found

    def _nearest_points(self, rows: QuantizedVectors, k: int) -> Array:
        kernels, xp, probes = self._kernels, self._kernels.xp, self.coarse.n_probes
        if not probes:
            return nearest_of_all(kernels, rows, self._targets, k)
        size, found = max(4096, _EDGES_AT_A_TIME // (probes * k)), []
        for start in range(0, rows.size, size):
            some = QuantizedVectors(rows.values[start : start + size], rows.dim)
            probed = nearest_of_all(kernels, some, self._heads, probes)
            sets, lists = (
                rows_by_label(kernels, probed, self._heads.size),
                kernels.empty_lists(some.size, k),
            )
            edges = kernels.nearest(some, sets, self._targets, self._groups, k)
            kernels.add_edges(lists, sets.members, edges, KEEP_SELF_LOOPS)
            ids = lists.ids[:, :k]
            found.append(xp.where(ids < 0, ids[:, :1], ids))
        return xp.concatenate(found)


def _exactly_nearer(kernels: Kernels, vectors: Array, centroids: Array, pairs: Array) -> Array:
    """Rounding may swap a row's two nearest centroids, and then it would be in the wrong list."""
    best = TopK.empty(kernels.xp, len(vectors), 1)
    for start, stop in Blocks(len(vectors), _VALUES_AT_A_TIME // vectors.shape[1] + 1):
        rows, batch = vectors[start:stop], TopK(*(side[start:stop] for side in best))
        candidates = pairs[start:stop].astype(np.int64)
        kernels.rerank(rows.astype(np.float32, copy=False), centroids, 0, candidates, False, batch)
    return best.ids.astype(np.int32)
