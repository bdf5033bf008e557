"""`ivf-sq`: each value of a row's residual as an 8-bit step on a grid, or as a float16."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host, RowLists
from ...runtime.plan import Plan, Stage
from ...stages.job import Job
from ...stages.metrics import metric_of
from ...stages.outliers import best_products, first_distinct, usual
from ...storage.costs import writes
from ...storage.index import Manifest
from ...storage.sources import Source
from ..probing import Scan
from .codec import Codec, ReadModel
from .kind import Ivf, residuals_cost, sample_residuals
from .params import IvfParams, RefinedSearch

_TRAINING_ROWS = 65_536
_MARGIN = 0.05  # of a dimension's range in the sample, at each end
_MEASURED_ROWS = 4096
_EVEN = 4  # a range of up to this many times the median row's is not worth narrowing
_FINEST_STEP = 1e-37
LARGEST_HALF = 65_504.0
_SUITS_HALVES = 2.0**-6, 2.0**12  # residuals that reach neither end are left unscaled


class IvfSqParams(IvfParams):
    kind = "ivf-sq"

    sq_bits: int = Field(8, description="Bits per value: 8, or 16 for float16.")

    @field_validator("sq_bits")
    @classmethod
    def _eight_or_sixteen(cls, bits: int) -> int:
        if bits not in (8, 16):
            raise ValueError("it must be 8 or 16")
        return bits


class ScalarCodes(Codec):
    """A value stands for centroid + low + step * code. The array `grid` has the lows and steps."""

    def __init__(self, kernels: Kernels, params: Mapping[str, Any], model: ReadModel) -> None:
        super().__init__(kernels, params, model)
        lows, self._steps = map(kernels.put, model("grid"))
        self._origins = self._centroids + lows

    def encode(self, rows: Host, vectors: Array, labels: Array) -> Array:
        kernels = self._kernels
        if self._params["sq_bits"] == 8:
            return kernels.sq_encode(vectors, self._origins, labels, self._steps)
        with np.errstate(over="ignore"):
            scaled = (vectors - self._origins[labels]) / self._steps
        return kernels.xp.clip(scaled, -LARGEST_HALF, LARGEST_HALF).astype(np.float16)

    def decode(self, codes: Host, labels: Host) -> Host:
        put = self._kernels.put
        return self._kernels.get(self._origins[put(labels)] + self._steps * put(codes))

    def load(self, offsets: Array, ids: Array, codes: Host, labels: Host) -> RowLists:
        return RowLists(offsets, ids, self._kernels.put(codes), self._origins, self._steps)

    def scan(self, lists: RowLists, scan: Scan, settings: RefinedSearch) -> None:
        queries, probes, best, allowed = scan
        self._kernels.scan_rows(lists, queries, probes.ids, metric_of(self._params), best, allowed)


class IvfSq(Ivf[IvfSqParams, RefinedSearch]):
    params, search_params, codec = IvfSqParams, RefinedSearch, ScalarCodes
    lossless, model = False, ("centres", "grid")
    auto_tune_rank, late_kernels = 2, (*Ivf.late_kernels, "sq_encode")

    def code_shape(self, params: IvfSqParams, source: Source) -> tuple[int, Any]:
        return source.dim, np.uint8 if params.sq_bits == 8 else np.float16

    def recall_remedy(self, manifest: Manifest) -> str:
        return "set sq_bits to 16" if manifest.params["sq_bits"] == 8 else "build ivf-flat"

    def training_rows(self, params: IvfSqParams) -> int:
        return _TRAINING_ROWS

    def training(self, params: IvfSqParams, job: Job, rows: int) -> Plan:
        peak = (14 * rows + 8 * params.n_lists) * job.dim
        cost = residuals_cost(job, rows, params.n_lists) + writes(8 * job.dim, 2)
        training = partial(_store_grid, params.sq_bits, job, rows)
        return [Stage("train SQ ranges", training, 1, peak, cost=cost)]


def _store_grid(bits: int, job: Job, rows: int, _: int) -> None:
    kernels = active_kernels()
    residuals, _labels, by_product = sample_residuals(kernels, job, rows)
    job.arrays.put("grid", fitted_grid(kernels, residuals, by_product, bits))


def fitted_grid(kernels: Kernels, residuals: Array, by_product: Array | None, bits: int) -> Host:
    """Each dimension's lower bound, and its step."""
    low, high = _ranges(kernels, residuals, by_product, bits)
    if bits == 8:
        margin = _MARGIN * (high - low)
        grid = [low - margin, np.maximum((high - low + 2 * margin) / 255, _FINEST_STEP)]
    else:
        largest = max(-low.min(), high.max()) or 1.0
        suits = _SUITS_HALVES[0] <= largest <= _SUITS_HALVES[1]
        grid = [0 * low, np.full(len(low), 1 if suits else 2 ** np.floor(np.log2(largest)))]
    return np.array(grid, np.float32)


def _ranges(
    kernels: Kernels, residuals: Array, by_product: Array | None, bits: int
) -> tuple[Host, Host]:
    """Each dimension's least and greatest value, over the rows that are worth making room for."""
    low, high = kernels.extent(residuals)
    widest = max(-low.min(), high.max())
    some = residuals[kernels.put(first_distinct(kernels, residuals, _MEASURED_ROWS))]
    sizes = _magnitudes(kernels, some)
    if widest <= _EVEN * np.median(sizes):
        return low, high
    least = usual(sizes)
    if by_product is not None:
        sizes = _magnitudes(kernels, residuals[kernels.put(best_products(kernels, by_product))])
        sizes = np.maximum(sizes, least)
    limit = _best_limit(sizes[sizes > 0], widest, 2.0**15 if bits == 16 else 150)
    if limit >= widest:
        return low, high
    return kernels.extent(residuals[kernels.put(_magnitudes(kernels, residuals) <= limit)])


def _magnitudes(kernels: Kernels, rows: Array) -> Host:
    """Each row's largest absolute value."""
    return kernels.get(kernels.xp.maximum(rows.max(axis=1), -rows.min(axis=1))).astype(np.float64)


def _best_limit(sizes: Host, widest: float, levels: float) -> float:
    """A row beyond the limit is lost. One within it loses recall as the grid grows coarse for it.

    That is about 1% when the limit is a hundredth of `levels` times its size.
    """
    limits = widest / 2.0 ** np.arange(np.log2(widest / sizes.min()) + 1)[:, None]
    losses = np.where(sizes > limits, 1, np.minimum(limits / (levels * sizes), 1)).mean(axis=1)
    return float(limits[np.argmax(losses <= losses.min() + 0.005), 0])


KIND = IvfSq()
