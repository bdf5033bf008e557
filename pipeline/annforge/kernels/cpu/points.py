"""From vectors to points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import Host, QuantizedVectors, ScalarQuantizer, aligned_empty
from ..scales import LARGEST_POINT
from .inlined.isa import ISA
from .inlined.packing import padded_rows
from .inlined.strips import SHORT_HALF, SHORT_PAIR
from .jit import kernel
from .threads import in_parallel


def put(values: Host) -> Host:
    # Numba compiles a kernel again for a read-only array, so those are copied.
    dtype = np.float32 if values.dtype == np.float16 else values.dtype
    return np.require(values, dtype, ["C", "A", "W", "E"])


def get(values: Host) -> Host:
    return values


def stream(batches: Iterable[Host]) -> Iterator[Host]:
    return map(put, batches)


def squared_norms(vectors: Host) -> Host:
    out = np.empty(len(vectors))
    in_parallel(lambda a, b: _square(vectors[a:b], out[a:b]), len(out), 4096)
    return out


@kernel
def _square(vectors: Host, out: Host) -> None:
    for i in range(len(vectors)):
        total = 0.0
        for j in range(vectors.shape[1]):
            total += np.float64(vectors[i, j]) ** 2
        out[i] = total


def take(points: QuantizedVectors, rows: Host) -> QuantizedVectors:
    out = aligned_empty((len(rows), points.values.shape[1]), points.values.dtype)

    def work(start: int, stop: int) -> None:
        np.take(points.values, rows[start:stop], axis=0, out=out[start:stop], mode="clip")

    in_parallel(work, len(rows), 16_384)
    return QuantizedVectors(out, points.dim)


def extent(vectors: Host) -> tuple[Host, Host]:
    found: list[Host] = []

    def work(start: int, stop: int) -> None:
        low, high = vectors[start].copy(), vectors[start].copy()
        _widen(vectors[start:stop], low, high)
        found.extend((low, high))

    in_parallel(work, len(vectors), 4096)
    return np.min(found, axis=0).astype(np.float64), np.max(found, axis=0).astype(np.float64)


@kernel
def _widen(vectors: Host, low: Host, high: Host) -> None:
    """Four rows at a time, since the stores are what is slow."""
    last = len(vectors) - 1
    for i in range(0, len(vectors), 4):
        a, b = vectors[i], vectors[min(i + 1, last)]
        c, d = vectors[min(i + 2, last)], vectors[min(i + 3, last)]
        for j in range(len(a)):
            low[j] = min(min(min(a[j], b[j]), min(c[j], d[j])), low[j])
        for j in range(len(a)):
            high[j] = max(max(max(a[j], b[j]), max(c[j], d[j])), high[j])


def fastest_scale(centred: Host) -> float:
    if ISA.product != "pmaddwd":
        return 0
    squares = np.pad(centred.astype(np.float64), ((0, 0), (0, -centred.shape[1] % 4))) ** 2
    pairs = (squares[:, 0::2] + squares[:, 1::2]).reshape(len(squares), -1, 2)
    rounding = 0.95 - pairs.shape[1] / 6 / SHORT_HALF  # it lengthens a point
    halves = pairs.sum(axis=1).max(axis=1) / (max(rounding, 0.5) * SHORT_HALF)
    needed = np.maximum(halves, pairs.max(axis=(1, 2)) / (0.97 * SHORT_PAIR))
    return float(np.sqrt(np.quantile(needed, 0.998)))


def scalar_quantize(vectors: Host, quantizer: ScalarQuantizer) -> QuantizedVectors:
    count, dim = vectors.shape
    values = padded_rows(count, dim, np.int8 if quantizer.quantized else np.float32)
    origin, scale = quantizer.origin.astype(np.float32), np.float32(1 / quantizer.scale)
    convert = _quantize if quantizer.quantized else _centre
    limit = np.float32(127 if quantizer.quantized else LARGEST_POINT)
    in_parallel(lambda a, b: convert(vectors[a:b], origin, scale, limit, values[a:b]), count, 4096)
    return QuantizedVectors(values, dim)


@kernel
def _centre(vectors: Host, origin: Host, scale: float, limit: float, out: Host) -> None:
    for i in range(len(vectors)):
        for j in range(vectors.shape[1]):
            value = (np.float32(vectors[i, j]) - origin[j]) * scale
            out[i, j] = max(-limit, min(limit, value))


@kernel
def _quantize(vectors: Host, origin: Host, scale: float, limit: float, out: Host) -> None:
    for i in range(len(vectors)):
        for j in range(vectors.shape[1]):
            value = (np.float32(vectors[i, j]) - origin[j]) * scale
            out[i, j] = np.int8(np.rint(max(-limit, min(limit, value))))
