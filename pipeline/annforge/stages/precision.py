"""Reduced precision is used only where a trial on the sample shows that it keeps neighbours."""

from __future__ import annotations

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, QuantizedVectors, ScalarQuantizer, TopK
from ..kernels.scales import scale_to
from .nearest import nearest_of_all
from .outliers import InlierBox, first_distinct

TRIAL_ROWS = 16_384
_MEASURED_ROWS = 2048
_PROBES, _NEIGHBOURS, _CANDIDATES = 64, 10, 64
_ENOUGH_TO_FIND_CANDIDATES, _NEXT_TO_NO_LOSS = 0.93, 0.96  # shares of the true neighbours
_FINEST_STEP = 1e-36
_SUITS_FLOATS = 2.0**-20, 2.0**20


def choose_quantizer(kernels: Kernels, sample: Array) -> ScalarQuantizer:
    """Chooses 8-bit values if they keep enough neighbours, as they are several times faster."""
    low, high = kernels.extent(sample)
    trial, box = sample[:TRIAL_ROWS], InlierBox.of(kernels, sample)
    mean = kernels.get(trial[:_MEASURED_ROWS].mean(axis=0, dtype=np.float64))
    spread = float((high - low).max())
    size = min(box.radius, spread)
    suits = _SUITS_FLOATS[0] <= size <= _SUITS_FLOATS[1]
    floats = ScalarQuantizer(box.median, 1.0 if suits else 1 / scale_to(1, size), quantized=False)
    if sample.dtype == np.float32 and not box.holds(low, high):
        return floats

    def kept(quantizer: ScalarQuantizer) -> float:
        return _kept_by_points(kernels, trial, kernels.scalar_quantize(trial, quantizer))

    if step := kernels.fastest_scale(trial[:_MEASURED_ROWS] - kernels.put(mean)):
        farthest = float(np.maximum(high - mean, mean - low).max())
        coarse = ScalarQuantizer(mean, max(step, farthest / 127, _FINEST_STEP), quantized=True)
        if kept(coarse) >= _NEXT_TO_NO_LOSS:
            return coarse
    if sample.dtype != np.float32:  # exact; and centroids of binary rows need the finer steps
        scale = 1 / max(127 // (2 * spread + 1), 1)
        return ScalarQuantizer(np.floor((low + high) / 2), scale, quantized=True)
    fine = ScalarQuantizer((low + high) / 2, max(spread / 254, _FINEST_STEP), quantized=True)
    return fine if kept(fine) >= _ENOUGH_TO_FIND_CANDIDATES else floats


def neighbours_kept(kernels: Kernels, exact: Array, rounded: Array, inner_product: bool) -> float:
    """The share of some rows' nearest among `rounded` that are as near in truth."""
    probes = kernels.put(first_distinct(kernels, exact, _PROBES))
    rounded, k = rounded.astype(np.float32), min(_NEIGHBOURS + 1, len(exact))
    truth, guess = (TopK.empty(kernels.xp, len(probes), k) for _ in range(2))
    queries = exact[probes].astype(np.float32)
    kernels.exact_search(queries, exact, 0, inner_product, truth)
    kernels.exact_search(rounded[probes], rounded, 0, inner_product, guess)
    return _share_as_near(kernels, queries, exact, guess.ids, inner_product, truth)


def _kept_by_points(kernels: Kernels, exact: Array, points: QuantizedVectors) -> float:
    """The same under L2, with kernels that a build compiles anyway.

    The truth is sought among more of the nearest points. If it lies beyond, the share is low too.
    """
    probes = kernels.put(first_distinct(kernels, exact, _PROBES).astype(np.int32))
    found = nearest_of_all(kernels, kernels.take(points, probes), points, _CANDIDATES)
    found, k = found.astype(np.int64), min(_NEIGHBOURS + 1, len(exact))
    queries, truth = exact[probes].astype(np.float32), TopK.empty(kernels.xp, len(probes), k)
    kernels.rerank(queries, exact, 0, found, False, truth)
    guess = kernels.xp.ascontiguousarray(found[:, :k])
    return _share_as_near(kernels, queries, exact, guess, False, truth)


def _share_as_near(
    kernels: Kernels, queries: Array, exact: Array, guess: Array, inner_product: bool, truth: TopK
) -> float:
    scored = TopK.empty(kernels.xp, *guess.shape)
    kernels.rerank(queries, exact, 0, guess, inner_product, scored)
    return float((scored.costs <= truth.costs[:, -1:]).mean())
