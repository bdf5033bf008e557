"""ScaNN's choices that weigh an error by its direction: SOAR leaves and shaped bfloat16."""

from __future__ import annotations

import numpy as np

from ..arrays import Host
from .inlined.emit import as_float
from .jit import helper, kernel
from .threads import in_parallel

_SWEEPS = 10


def soar(vectors: Host, centroids: Host, labels: Host, candidates: Host, strength: float) -> Host:
    second = np.empty(len(vectors), np.int32)

    def work(a: int, b: int) -> None:
        residual = np.empty(vectors.shape[1], np.float32)
        _soar(
            vectors[a:b], centroids, labels[a:b], candidates[a:b], strength, residual, second[a:b]
        )

    in_parallel(work, len(vectors), 1024)
    return second


@kernel
def _soar(
    vectors: Host,
    centroids: Host,
    labels: Host,
    candidates: Host,
    strength: float,
    residual: Host,
    second: Host,
) -> None:
    for i in range(len(vectors)):
        row, own, square = vectors[i], centroids[labels[i]], np.float32(0)
        for j in range(len(row)):
            residual[j] = np.float32(row[j]) - own[j]
            square += residual[j] * residual[j]
        least, second[i] = (1 + strength) * square, labels[i]
        for leaf in candidates[i]:
            if leaf < 0 or leaf == labels[i]:
                continue
            centroid, distance, along = centroids[leaf], np.float32(0), np.float32(0)
            for j in range(len(row)):
                error = np.float32(row[j]) - centroid[j]
                distance += error * error
                along += error * residual[j]
            loss = np.float32(distance + strength * np.float64(along) ** 2 / square)
            if square > 0 and loss < least:
                least, second[i] = loss, leaf


def to_bfloat16(vectors: Host, threshold: float) -> Host:
    out = np.empty(vectors.shape, np.uint16)
    bits = vectors.view(np.uint32)
    in_parallel(lambda a, b: _round(vectors[a:b], bits[a:b], threshold, out[a:b]), len(out), 1024)
    return out


@kernel
def _round(vectors: Host, bits: Host, threshold: float, out: Host) -> None:
    dim = vectors.shape[1]
    for i in range(len(vectors)):
        square = 0.0
        for j in range(dim):
            out[i, j] = (bits[i, j] + 0x7FFF + (bits[i, j] >> 16 & 1)) >> 16
            square += np.float64(vectors[i, j]) ** 2
        if square / dim < threshold**2 < square:  # outside this range, shaping does harm
            share = threshold**2 / square
            _shape(vectors[i], ((dim - 1) * share / (1 - share) - 1) / square, out[i])


@helper
def _shape(row: Host, extra: float, rounded: Host) -> None:
    """Round coordinates the other way while that lowers |e|^2 + extra * (e . row)^2."""
    along = 0.0
    for j in range(len(row)):
        along += (np.float64(row[j]) - as_float(rounded[j] << 16)) * row[j]
    for _ in range(_SWEEPS):
        changed = False
        for j in range(len(row)):
            value = as_float(rounded[j] << 16)
            if value == row[j]:
                continue
            other = np.int64(rounded[j]) + (1 if abs(row[j]) > abs(value) else -1)
            error = np.float64(row[j]) - value
            new_error = np.float64(row[j]) - as_float(other << 16)
            moved = along + (new_error - error) * row[j]
            if new_error**2 + extra * moved**2 < error**2 + extra * along**2:
                rounded[j], along, changed = other, moved, True
        if not changed:
            break
