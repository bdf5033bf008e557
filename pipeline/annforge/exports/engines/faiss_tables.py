"""How Faiss's quick scans differ from exact ones.

FastScan rounds a query's tables to bytes, with one step for all the lists that it probes. RaBitQ
reads a row's other bits only if its signs leave it a chance against the best so far.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...indexes.ivf.rabitq import Codes
from ...kernels import Kernels
from ...kernels.arrays import Array, Host, TopK
from ...stages.packed_codes import unpacked
from ...storage.index import StoredIndex
from ..faiss.ivf import exported_centroids, rotation_of
from ..faiss.rabitq import USUAL_DEVIATIONS, sign_errors

_LARGEST_ENTRY, _LARGEST_SUM = 255, 65_535


class Candidates(NamedTuple):
    """Some entries for each query."""

    costs: Host  # by exact tables; inf pads
    codes: Host
    labels: Host
    probe_costs: Host
    order: Host  # in which Faiss meets them


class Tables(ABC):
    def __init__(self, kernels: Kernels, index: StoredIndex, fast_scan: bool) -> None:
        self._kernels, self._index, self._fast_scan = kernels, index, fast_scan
        self._inner_product, rotation = index.manifest.metric == "ip", rotation_of(index)
        self._axes = kernels.put(rotation().T) if rotation else None
        self._centroids = exported_centroids(index, centred=False)

    def rotated(self, queries: Array) -> Host:
        kernels = self._kernels
        return kernels.get(queries if self._axes is None else kernels.multiply(queries, self._axes))

    def steps(self, queries: Host, probes: TopK) -> Host:
        """What a unit of each query's tables stands for."""
        if not self._fast_scan:
            return np.zeros(len(queries))
        spans = self._spans(queries, probes.ids)
        sums = spans.sum(axis=2) + self._bias_spans(probes)
        steps = np.maximum(spans.max(axis=(1, 2)) / _LARGEST_ENTRY, sums.max(axis=1) / _LARGEST_SUM)
        return np.maximum(steps, 1e-37).astype(np.float32)

    @abstractmethod
    def costs(self, queries: Host, steps: Host, candidates: Candidates, best: Host) -> Host:
        """`best` has the lowest costs so far."""

    @abstractmethod
    def _spans(self, queries: Host, labels: Host) -> Host:
        """Of the costs in each table, by query, list and subspace."""

    def _bias_spans(self, probes: TopK) -> Host | int:
        return 0


class ProductTables(Tables):
    def __init__(self, kernels: Kernels, index: StoredIndex, fast_scan: bool) -> None:
        super().__init__(kernels, index, fast_scan)
        codebook, subspaces = index.arrays.read("codebook"), index.manifest.params["pq_dim"]
        self._words = codebook.reshape(len(codebook), subspaces, -1).transpose(1, 0, 2).copy()

    def costs(self, queries: Host, steps: Host, candidates: Candidates, best: Host) -> Host:
        tables, codes = self._tables(queries, candidates.labels), candidates.codes
        numbers = unpacked(codes.reshape(-1, codes.shape[2]), 4, len(tables))
        picks = numbers.T.reshape(len(tables), 1, *codes.shape[:2])
        least = tables.min(axis=1)
        units = np.rint((np.take_along_axis(tables, picks, axis=1)[:, 0] - least) / steps[:, None])
        sums = least.sum(axis=0, dtype=np.float64) + steps[:, None] * units.sum(axis=0, dtype=float)
        costs = candidates.probe_costs + (-sums if self._inner_product else sums)
        return np.where(np.isinf(candidates.costs), np.inf, costs)

    def _spans(self, queries: Host, labels: Host) -> Host:
        return np.ptp(self._tables(queries, labels), axis=1).transpose(1, 2, 0)

    def _bias_spans(self, probes: TopK) -> Host:
        return np.ptp(probes.costs, axis=1, keepdims=True)

    def _tables(self, queries: Host, labels: Host) -> Host:
        """By subspace, codeword, query and list. Under inner product, all lists share one."""
        words, asked = self._words, queries[:, None]
        asked = asked if self._inner_product else -2 * (asked - self._centroids[labels])
        tables = words @ asked.reshape(-1, len(words), words.shape[2]).transpose(1, 2, 0).copy()
        if not self._inner_product:
            tables += (words**2).sum(axis=2, keepdims=True)
        return tables.reshape(*words.shape[:2], *asked.shape[:2])


class RabitqTables(Tables):
    """A table has the sums of each subset of four values of the query's residual."""

    def costs(self, queries: Host, steps: Host, candidates: Candidates, best: Host) -> Host:
        manifest, shape = self._index.manifest, candidates.costs.shape
        stored = candidates.codes.reshape(-1, candidates.codes.shape[2])
        codes = Codes.of(stored, manifest.dim, manifest.params["bits_per_dim"])
        residuals = queries[:, None] - self._centroids[candidates.labels]
        chosen = codes.sign_bits().reshape(residuals.shape) * residuals
        sums = chosen.sum(axis=2, dtype=np.float64)
        if self._fast_scan:
            entries, step = _in_fours(chosen - np.minimum(residuals, 0)), steps[:, None, None]
            sums += (np.rint(entries / step) * step - entries).sum(axis=2)
        weight = 1 if self._inner_product else 2
        biases = -codes.centroid_products if self._inner_product else codes.norms**2
        products = codes.sign_scales.reshape(shape) * (2 * sums - residuals.sum(axis=2))
        estimates = candidates.probe_costs + biases.reshape(shape) - weight * products
        if codes.bits == 1:
            return np.where(np.isinf(candidates.costs), np.inf, estimates)
        bounds = weight * USUAL_DEVIATIONS * sign_errors(codes).reshape(shape)
        return _if_hopeful(estimates - bounds * np.linalg.norm(residuals, axis=2), candidates, best)

    def _spans(self, queries: Host, labels: Host) -> Host:
        return _in_fours(np.abs(queries[:, None] - self._centroids[labels]))


def _in_fours(values: Host) -> Host:
    sums = values[..., ::4].copy()
    for column in (values[..., at::4] for at in (1, 2, 3)):
        sums[..., : column.shape[-1]] += column
    return sums


def _if_hopeful(lower_bounds: Host, candidates: Candidates, best: Host) -> Host:
    """The costs, with inf for those that Faiss passes over."""
    costs, best, asking = candidates.costs.copy(), best.copy(), np.arange(len(best))
    for places in candidates.order.T:
        passed_over = lower_bounds[asking, places] >= best[:, -1]
        costs[asking[passed_over], places[passed_over]] = np.inf
        best[:, -1] = np.minimum(best[:, -1], costs[asking, places])
        best.sort(axis=1)
    return costs
