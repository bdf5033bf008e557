"""Reduced precision is used only where a trial on the sample shows that it keeps neighbours."""

from __future__ import annotations

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Best, Frame, Host
from ..storage.scratch import Arrays

TRIAL_ROWS = 16_384
_MEASURED_ROWS = 2048
_PROBES, _NEIGHBOURS = 64, 10
_ENOUGH_TO_FIND_CANDIDATES, _NEXT_TO_NO_LOSS = 0.93, 0.96


def choose_frame(kernels: Kernels, sample: Array) -> Frame:
    """8-bit points where they will do, as their products are several times faster than floats'."""
    (low, high), trial = kernels.extent(sample), sample[:TRIAL_ROWS]
    mean = kernels.get(trial[:_MEASURED_ROWS].mean(axis=0, dtype=np.float64))
    spread = max(float((high - low).max()), 1e-30)

    def kept(frame: Frame) -> float:
        rounded = kernels.points(trial, frame).values[:, : trial.shape[1]]
        return neighbours_kept(kernels, trial, rounded, False)

    if step := kernels.quick_step(trial[:_MEASURED_ROWS] - kernels.put(mean)):
        farthest = float(np.maximum(high - mean, mean - low).max())
        coarse = Frame(mean, max(step, farthest / 127, 1e-30), quantized=True)
        if kept(coarse) >= _NEXT_TO_NO_LOSS:
            return coarse
    if sample.dtype != np.float32:
        return Frame(np.floor((low + high) / 2), 1.0, quantized=True)
    fine = Frame((low + high) / 2, spread / 254, quantized=True)
    if kept(fine) >= _ENOUGH_TO_FIND_CANDIDATES:
        return fine
    return Frame(mean, spread if spread < 1e-6 else 1.0, quantized=False)


def neighbours_kept(kernels: Kernels, exact: Array, rounded: Array, inner_product: bool) -> float:
    """The share of some rows' nearest among `rounded` that are as near in truth."""
    xp, probes, k = kernels.xp, min(_PROBES, len(exact)), min(_NEIGHBOURS + 1, len(exact))
    rounded = rounded.astype(np.float32)
    truth, guess, scored = (Best.empty(xp, probes, k) for _ in range(3))
    queries = exact[:probes].astype(np.float32)
    kernels.exact_search(queries, exact, 0, inner_product, truth)
    kernels.exact_search(rounded[:probes], rounded, 0, inner_product, guess)
    kernels.rerank(queries, exact, 0, guess.ids, inner_product, scored)
    return float((scored.costs <= truth.costs[:, -1:]).mean())


def frame_arrays(frame: Frame) -> dict[str, Host]:
    return {name: np.asarray(value) for name, value in frame._asdict().items()}


def frame_from(arrays: Arrays) -> Frame:
    return Frame(arrays["origin"], float(arrays["step"]), bool(arrays["quantized"]))
