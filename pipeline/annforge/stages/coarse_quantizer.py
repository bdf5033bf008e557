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
        targets, coarse = kernels.scalar_quantize(centroids, self.quantizer), self._coarse(kernels)
        most = min(max(coarse.size // 4, _CHEAP * coarse.size // targets.size), coarse.size)
        group_of = nearest_of_all(kernels, targets, coarse, 1)
        wanted = group_of[nearest_of_all(kernels, rows, targets, 1)[:, 0]]
        hits = kernels.get(nearest_of_all(kernels, rows, coarse, most) == wanted)
        n_probes = min(most, 1 + int((np.cumsum(hits.mean(axis=0)) < _ENOUGH).sum()))
        return self._replace(n_probes=0 if 2 * n_probes > coarse.size else n_probes)

    def nearest(self, kernels: Kernels, vectors: Array, centroids: Array, k: int = 1) -> Array:
        """Outliers are compared with every centroid, exactly."""
        xp, outlying = kernels.xp, self.box.outliers(kernels, centroids)
        if outlying is None or bool(outlying.all()):
            found = self._among_inliers(kernels, vectors, centroids, k)
        else:
            within = xp.flatnonzero(~outlying).astype(np.int32)
            found = within[self._among_inliers(kernels, vectors, centroids[within], k)]
        if (far := self.box.outliers(kernels, vectors)) is not None:
            rows = xp.flatnonzero(far)
            best = TopK.empty(xp, len(rows), found.shape[1])
            kernels.exact_search(vectors[rows].astype(np.float32), centroids, 0, False, best)
            found[rows] = best.ids.astype(np.int32)
        return found

    def sums(
        self, kernels: Kernels, vectors: Array, labels: Array, count: int
    ) -> tuple[Array, Array]:
        """Each label's sum and count, without the outliers, which would drag its mean away."""
        if (far := self.box.outliers(kernels, vectors)) is not None:
            labels = kernels.xp.where(far, np.int32(count), labels)
        sums = kernels.sum_by_label(vectors, labels, count + 1)
        return sums[:count], kernels.xp.bincount(labels, minlength=count + 1)[:count]

    def _coarse(self, kernels: Kernels) -> QuantizedVectors:
        return kernels.scalar_quantize(kernels.put(self.coarse_centroids), self.quantizer)

    def _among_inliers(self, kernels: Kernels, vectors: Array, centroids: Array, k: int) -> Array:
        rows = kernels.scalar_quantize(vectors, self.quantizer)
        targets = kernels.scalar_quantize(centroids, self.quantizer)
        if k > 1 or not self.quantizer.quantized:
            return self.nearest_points(kernels, rows, targets, k)
        pairs = self.nearest_points(kernels, rows, targets, 2)
        return _exactly_nearer(kernels, vectors, centroids, pairs)

    def nearest_points(
        self, kernels: Kernels, rows: QuantizedVectors, targets: QuantizedVectors, k: int
    ) -> Array:
        xp = kernels.xp
        if not self.n_probes:
            return nearest_of_all(kernels, rows, targets, k)
        coarse = self._coarse(kernels)
        among = rows_by_label(kernels, nearest_of_all(kernels, targets, coarse, 1), coarse.size)
        filled = np.flatnonzero(among.sizes).astype(np.int32)
        coarse, among = kernels.take(coarse, kernels.put(filled)), among.pick(filled)
        size, found = max(4096, _EDGES_AT_A_TIME // (self.n_probes * k)), []
        for start in range(0, rows.size, size):
            some = QuantizedVectors(rows.values[start : start + size], rows.dim)
            probed = nearest_of_all(kernels, some, coarse, self.n_probes)
            sets = rows_by_label(kernels, probed, coarse.size)
            lists = kernels.empty_lists(some.size, k)
            edges = kernels.nearest(some, sets, targets, among, k)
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
