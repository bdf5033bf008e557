"""Asymmetric distance computation (ADC): scores product-quantized residuals by lookup tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import AdcTable, Array, CodeLists, TopK
from ..kernels.scales import magnification
from ..stages.outliers import InlierBox
from .probing import Scan


class AdcScanner:
    """So that float32 keeps the most digits, it centres on the centroids and scales tiny values."""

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
        middle = InlierBox.of_ordered(kernels, centroids).median
        self._origin = kernels.put((middle * (metric != "ip")).astype(np.float32))
        self._factor = magnification(float(kernels.xp.abs(codebook).max()))
        self._codebook = codebook * np.float32(self._factor)
        codebooks = self._codebook.reshape(-1, *codebook.shape[-2:])
        transposed = kernels.xp.ascontiguousarray(codebooks.transpose(0, 2, 1))
        self._table = AdcTable(transposed, self._transformed(centroids), metric == "ip")

    def biases(self, codes: Array, labels: Array) -> Array:
        centroids = self._table.centroids
        return self._kernels.pq_biases(codes, centroids, labels, self._codebook, self._bounds)

    def scan(self, lists: CodeLists, scan: Scan, **precision: Any) -> None:
        queries, probes, best, allowed = scan
        table, squared = self._table._replace(**precision), self._factor**2
        probes = TopK(probes.costs * squared, probes.ids)
        magnified = TopK(best.costs * squared, best.ids)
        queries = self._transformed(queries)
        self._kernels.scan_lists(lists, table, queries, probes, magnified, allowed)
        best.costs[:] = magnified.costs / squared

    def _transformed(self, vectors: Array) -> Array:
        centred = (vectors - self._origin) * np.float32(self._factor)
        return centred if self._rotation is None else centred @ self._rotation
