"""Finds rows' nearest centroids. Many centroids are grouped in cells, and a row tries only a few."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import (
    KEEP_SELF_LOOPS,
    Array,
    Groups,
    Host,
    QuantizedVectors,
    ScalarQuantizer,
    TopK,
    key_ids,
)
from ..storage.blocks import Blocks
from ..storage.scratch import Arrays
from .nearest import nearest_of_all
from .outliers import EVERYWHERE, Bulk
from .precision import quantizer_arrays, quantizer_from

_ENOUGH = 0.99
_CHEAP = 8192  # centroids: a row may always try this many, and otherwise a quarter of them
_KEYS_AT_A_TIME = _VALUES_AT_A_TIME = 2**20


class CoarseQuantizer(NamedTuple):
    quantizer: ScalarQuantizer
    cells: Host
    width: int  # the cells that a row tries; 0 for every centroid
    bulk: Bulk = EVERYWHERE  # the quantizer suits only the rows and centroids within it

    def fitted(self, kernels: Kernels, centroids: Array, rows: QuantizedVectors) -> CoarseQuantizer:
        """As narrow as still takes nearly all of some rows to their nearest centroids."""
        cells = kernels.put(self.cells)
        targets, heads = (
            kernels.scalar_quantize(each, self.quantizer) for each in (centroids, cells)
        )
        most = min(max(len(cells) // 4, _CHEAP * len(cells) // len(centroids)), len(cells))
        homes = nearest_of_all(kernels, targets, heads, 1)
        wanted = homes[nearest_of_all(kernels, rows, targets, 1)[:, 0]]
        hits = kernels.get(nearest_of_all(kernels, rows, heads, most) == wanted)
        width = min(most, 1 + int((np.cumsum(hits.mean(axis=0)) < _ENOUGH).sum()))
        return self._replace(width=0 if 2 * width > len(cells) else width)

    @classmethod
    def of_arrays(cls, saved: Arrays) -> CoarseQuantizer:
        return cls(
            quantizer_from(saved), saved["cells"], int(saved["width"]), Bulk.of_arrays(saved)
        )

    def arrays(self) -> Arrays:
        own = {"cells": self.cells, "width": np.array(self.width)}
        return {**quantizer_arrays(self.quantizer), **self.bulk.arrays(), **own}

    def nearest(self, kernels: Kernels, vectors: Array, centroids: Array, k: int = 1) -> Array:
        """Outliers are compared with every centroid, exactly."""
        xp, apart = kernels.xp, self.bulk.outliers(kernels, centroids)
        if apart is None or bool(apart.all()):
            found = self._among_inliers(kernels, vectors, centroids, k)
        else:
            within = xp.flatnonzero(~apart).astype(np.int32)
            found = within[self._among_inliers(kernels, vectors, centroids[within], k)]
        if (far := self.bulk.outliers(kernels, vectors)) is not None:
            rows = xp.flatnonzero(far)
            best = TopK.empty(xp, len(rows), found.shape[1])
            kernels.exact_search(vectors[rows].astype(np.float32), centroids, 0, False, best)
            found[rows] = best.ids.astype(np.int32)
        return found

    def sums(
        self, kernels: Kernels, vectors: Array, labels: Array, count: int
    ) -> tuple[Array, Array]:
        """Each label's sum and count, for a mean. One outlier would drag that from all the rest."""
        if (far := self.bulk.outliers(kernels, vectors)) is not None:
            labels = kernels.xp.where(far, np.int32(count), labels)
        sums = kernels.sum_by_label(vectors, labels, count + 1)
        return sums[:count], kernels.xp.bincount(labels, minlength=count + 1)[:count]

    def _among_inliers(self, kernels: Kernels, vectors: Array, centroids: Array, k: int) -> Array:
        rows, targets = (
            kernels.scalar_quantize(each, self.quantizer) for each in (vectors, centroids)
        )
        if k > 1 or not self.quantizer.quantized:
            return self.nearest_points(kernels, rows, targets, k)
        return _truly_nearer(
            kernels, vectors, centroids, self.nearest_points(kernels, rows, targets, 2)
        )

    def nearest_points(
        self, kernels: Kernels, rows: QuantizedVectors, targets: QuantizedVectors, k: int
    ) -> Array:
        xp = kernels.xp
        if not self.width:
            return nearest_of_all(kernels, rows, targets, k)
        heads = kernels.scalar_quantize(kernels.put(self.cells), self.quantizer)
        among = _grouped(kernels, nearest_of_all(kernels, targets, heads, 1), heads.size)
        filled = np.flatnonzero(among.sizes).astype(np.int32)
        heads, among = kernels.take(heads, kernels.put(filled)), among.pick(filled)
        size, found = max(4096, _KEYS_AT_A_TIME // (self.width * k)), []
        for start in range(0, rows.size, size):
            some = QuantizedVectors(rows.values[start : start + size], rows.dim)
            sets = _grouped(kernels, nearest_of_all(kernels, some, heads, self.width), heads.size)
            lists = kernels.empty_lists(some.size, k)
            keys = kernels.nearest(some, sets, targets, among, k)
            kernels.add_edges(lists, sets.members, keys, KEEP_SELF_LOOPS)
            ids = key_ids(lists)[:, :k]
            found.append(xp.where(ids < 0, ids[:, :1], ids))
        return xp.concatenate(found)


def _truly_nearer(kernels: Kernels, vectors: Array, centroids: Array, pairs: Array) -> Array:
    """Rounding may swap a row's two nearest centroids, and then it would be in the wrong list."""
    best = TopK.empty(kernels.xp, len(vectors), 1)
    for start, stop in Blocks(len(vectors), _VALUES_AT_A_TIME // vectors.shape[1] + 1):
        rows, own = vectors[start:stop], TopK(*(side[start:stop] for side in best))
        candidates = pairs[start:stop].astype(np.int64)
        kernels.rerank(rows.astype(np.float32, copy=False), centroids, 0, candidates, False, own)
    return best.ids.astype(np.int32)


def _grouped(kernels: Kernels, labels: Array, count: int) -> Groups:
    return kernels.group_by_label(kernels.xp.arange(len(labels), dtype=np.int32), labels, count)
