"""Scores product-quantized residuals by lookup tables, where float32 keeps the most digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import AdcTable, Array, CodeLists, TopK
from ..kernels.scales import magnification
from ..stages.outliers import Bulk


class AdcScanner:
    """It works around the middle of the centroids, and magnifies tiny values."""

    def __init__(
        self,
        kernels: Kernels,
        centroids: Array,
        codebook: Array,
        bounds: Array,
        metric: str,
        rotation: Array | None = None,
    ) -> None:
        self._kernels, self._bounds, self._rotation = kernels, bounds, rotation
        middle = Bulk.of_ordered(kernels, centroids).median
        self._origin = kernels.put((middle * (metric != "ip")).astype(np.float32))
        self._factor = magnification(float(kernels.xp.abs(codebook).max()))
        self._codebook = codebook * np.float32(self._factor)
        books = self._codebook.reshape(-1, *codebook.shape[-2:])
        words = kernels.xp.ascontiguousarray(books.transpose(0, 2, 1))
        self._lookup = AdcTable(words, self._placed(centroids), metric == "ip")

    def biases(self, codes: Array, labels: Array) -> Array:
        centroids = self._lookup.centroids
        return self._kernels.pq_biases(codes, centroids, labels, self._codebook, self._bounds)

    def scan(
        self,
        lists: CodeLists,
        queries: Array,
        probes: TopK,
        best: TopK,
        allowed: Array | None,
        **precision: Any,
    ) -> None:
        lookup, squared = self._lookup._replace(**precision), self._factor**2
        probes = TopK(probes.costs * squared, probes.ids)
        magnified = TopK(best.costs * squared, best.ids)
        self._kernels.scan_lists(lists, lookup, self._placed(queries), probes, magnified, allowed)
        best.costs[:] = magnified.costs / squared

    def _placed(self, vectors: Array) -> Array:
        centred = (vectors - self._origin) * np.float32(self._factor)
        return centred if self._rotation is None else centred @ self._rotation
