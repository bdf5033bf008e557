"""Scalar and product quantization: the nearest codes, and the sums that train codewords."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import Array, ceil_div
from ..scales import LARGEST_WORD, RESIDUAL_REACH, scale_to
from .launch import WARP, launch, thread_each, warp_each
from .memory import in_tiles
from .rows import squared_norms

_CHOICES = 4
_STAGED_ROWS, _MOST_SHARES = 1024, 16


def sq_encode(vectors: Array, origins: Array, labels: Array, scales: Array) -> Array:
    codes = cupy.empty(vectors.shape, np.uint8)
    launch(
        "sq_encode", thread_each(codes.size), vectors, codes.size, codes.shape[1], origins, labels,
        1 / scales, codes,
    )  # fmt: skip
    return codes


def pq_encode(
    vectors: Array,
    centroids: Array,
    labels: Array,
    codebook: Array,
    bounds: Array,
    eta: float = 1.0,
) -> Array:
    (count, dim), subspaces = vectors.shape, len(bounds) - 1
    codes = cupy.empty((count, subspaces), np.uint8)
    largest = float(cupy.abs(codebook).max())
    scale = scale_to(LARGEST_WORD, largest)
    words, limit = codebook * np.float32(scale), RESIDUAL_REACH * largest * scale

    def work(start: int, stop: int) -> None:
        rows, batch = stop - start, vectors[start:stop]
        chosen, directions, choices, along = cupy.empty((subspaces, rows), np.uint8), *[None] * 3
        if eta != 1:
            lengths = cupy.sqrt(cupy.maximum(squared_norms(batch), 1e-74))
            directions = _transposed(batch, None, None) * (1 / lengths).astype(np.float32)
            choices = cupy.empty((subspaces, _CHOICES, rows), np.uint32)
            along = cupy.empty(choices.shape, np.float32)
        residuals = _transposed(batch, centroids, labels[start:stop], scale, limit)
        launch(
            "pq_choose", thread_each(chosen.size), residuals, rows, dim, words, len(words), bounds,
            subspaces, chosen, directions, choices, along,
        )  # fmt: skip
        if eta != 1:
            launch("pq_shape", thread_each(rows), choices, along, rows, subspaces, eta - 1, chosen)
        codes[start:stop] = chosen.T

    in_tiles(work, count, 8 * dim + (1 + 8 * _CHOICES) * subspaces + 24)
    return codes


def _transposed(
    vectors: Array,
    centroids: Array | None,
    labels: Array | None,
    scale: float = 1.0,
    limit: float = np.inf,
) -> Array:
    rows, dim = vectors.shape
    out, blocks = cupy.empty((dim, rows), np.float32), ceil_div(rows, WARP) * ceil_div(dim, WARP)
    launch("transpose_residuals", blocks, vectors, rows, dim, centroids, labels, scale, limit, out)
    return out


def pq_seeds(vectors: Array, bounds: Array, draws: Array) -> Array:
    (rows, dim), subspaces = vectors.shape, len(bounds) - 1
    words, gaps = (
        cupy.empty((len(draws), dim), np.float32),
        cupy.ones((subspaces, rows), np.float32),
    )
    launch(
        "pq_seeds", warp_each(subspaces), _transposed(vectors, None, None), rows, dim, bounds,
        subspaces, draws, len(draws), gaps, words,
    )  # fmt: skip
    return words


def pq_sums(vectors: Array, codes: Array, bounds: Array, codewords: int) -> tuple[Array, Array]:
    rows, dim = vectors.shape
    shape = min(ceil_div(rows, _STAGED_ROWS), _MOST_SHARES), codewords, dim
    sums, counts = cupy.zeros(shape, np.float64), cupy.zeros(shape, np.int64)
    subspace_of = cupy.searchsorted(bounds[1:], cupy.arange(dim), side="right")
    launch(
        "pq_sums", shape[0] * dim, vectors, rows, dim, codes, codes.shape[1], subspace_of,
        codewords, sums, counts,
    )  # fmt: skip
    return sums.sum(axis=0), counts.sum(axis=0)[:, bounds[:-1]]


def pq_biases(
    codes: Array, centroids: Array, labels: Array, codebook: Array, bounds: Array
) -> Array:
    out = cupy.empty(len(codes), np.float32)
    launch(
        "pq_biases", warp_each(len(codes)), codes, *codes.shape, centroids, labels, codebook,
        codebook.shape[1], bounds, out,
    )  # fmt: skip
    return out
