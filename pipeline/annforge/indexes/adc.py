"""Asymmetric distance computation (ADC): scores product-quantized residuals by lookup tables."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import AdcTable, Array, CodeLists, Host, TopK
from ..kernels.scales import magnification
from ..stages.outliers import InlierBox
from ..stages.work import Timed, through
from ..storage.costs import Cost
from .probing import Scan

_QUERIES = 16  # in a trial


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


def scanning_costs(
    entries: float, scanned: float, subspaces: int, codewords: int
) -> tuple[Cost, Cost]:
    """Of the biases of some entries, and of scoring an entry for a query so many times."""
    biases = through(_biasing, entries, 32 * subspaces, subspaces, codewords)
    return biases, through(
        _scanning, scanned / _QUERIES, 16 * _QUERIES * subspaces, subspaces, codewords
    )


def _trial(kernels: Kernels, rows: Host, subspaces: int, codewords: int) -> tuple[AdcScanner, Host]:
    """One list, and its codes."""
    dim, rng = rows.shape[1], np.random.default_rng(0)
    centroid, bounds = rows[:1].astype(np.float32), dim * np.arange(subspaces + 1) // subspaces
    scanner = AdcScanner(kernels, centroid, rows[:codewords] - centroid, bounds, "l2")
    return scanner, rng.integers(codewords, size=(len(rows), subspaces), dtype=np.uint8)


def _biasing(kernels: Kernels, rows: Host, subspaces: int, codewords: int) -> Timed:
    scanner, codes = _trial(kernels, rows, subspaces, codewords)
    return partial(scanner.biases, codes, np.zeros(len(rows), np.int32))


def _scanning(kernels: Kernels, rows: Host, subspaces: int, codewords: int) -> Timed:
    (scanner, codes), count = _trial(kernels, rows, subspaces, codewords), len(rows)
    lists = CodeLists(np.array([0, count]), np.arange(count), codes, np.zeros(count, np.float32))
    probes = TopK(np.zeros((_QUERIES, 1)), np.zeros((_QUERIES, 1), np.int64))
    scan = Scan(rows[:_QUERIES].astype(np.float32), probes, TopK.empty(np, _QUERIES, 11), None)
    return partial(scanner.scan, lists, scan)
