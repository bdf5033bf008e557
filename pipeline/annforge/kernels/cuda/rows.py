"""From vectors to points, and grouping and summing rows by label."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import Array, Groups, Host, QuantizedVectors, ScalarQuantizer, ceil_div, padded_width
from ..scales import LARGEST_POINT
from .launch import WARP, launch, warp_each
from .transfer import get, put


def squared_norms(vectors: Array) -> Array:
    out = cupy.empty(len(vectors), np.float64)
    launch("squared_norms", warp_each(len(out)), vectors, *vectors.shape, out)
    return out


def extent(vectors: Array) -> tuple[Host, Host]:
    low, high = get(cupy.stack([vectors.min(axis=0), vectors.max(axis=0)])).astype(np.float64)
    return low, high


def fastest_scale(centred: Array) -> float:
    return 0  # tensor cores multiply all 8-bit points alike


def scalar_quantize(vectors: Array, quantizer: ScalarQuantizer) -> QuantizedVectors:
    origin = put(quantizer.origin.astype(np.float32))
    dtype, limit = (np.int8, 127.0) if quantizer.quantized else (np.float32, LARGEST_POINT)
    return QuantizedVectors(
        shifted(vectors, origin, 1 / quantizer.scale, dtype, limit), vectors.shape[1]
    )


def shifted(
    vectors: Array, origin: Array, scale: float, dtype: type, limit: float = np.inf
) -> Array:
    count, dim = vectors.shape
    out = cupy.empty((count, padded_width(dim, dtype)), dtype)
    launch(
        "to_points", warp_each(count), vectors, count, dim, origin, scale, limit, out, out.shape[1]
    )
    return out


def take(points: QuantizedVectors, rows: Array) -> QuantizedVectors:
    words = points.values.view(np.uint64)  # CuPy gathers an element per thread
    return QuantizedVectors(words[rows].view(points.values.dtype), points.dim)


def _sorted_by(labels: Array, count: int) -> tuple[Array, Array]:
    """The positions in order of label, and where each label starts and the last one ends."""
    order = cupy.argsort(labels)  # stable
    return order, cupy.searchsorted(labels[order], cupy.arange(count + 1, dtype=np.int32))


def group_by_label(members: Array, labels: Array, count: int) -> Groups:
    order, bounds = _sorted_by(labels.reshape(-1), count)
    bounds = get(bounds)
    return Groups.of_sizes(members[order[int(bounds[0]) :] // labels.shape[1]], np.diff(bounds))


def sum_by_label(vectors: Array, labels: Array, count: int, weights: Array | None = None) -> Array:
    dim = vectors.shape[1]
    sums, blocks = cupy.empty((count, dim), np.float64), count * ceil_div(dim, WARP)
    launch("sum_by_label", blocks, vectors, dim, *_sorted_by(labels, count), weights, sums)
    return sums


def dot_by_label(vectors: Array, labels: Array, table: Array) -> Array:
    out = cupy.empty(len(vectors), np.float64)
    launch("dot_by_label", warp_each(len(out)), vectors, *vectors.shape, labels, table, out)
    return out


def look_up(table: Array, numbers: Array) -> Array:
    return table[numbers]
