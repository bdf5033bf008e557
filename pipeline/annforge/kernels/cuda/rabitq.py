"""Rotations, and RaBitQ's encoding and scan."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import Array, TopK
from ..rabitq import RabitqLists, code_bytes, tried_ranges
from .launch import launch, warp_each
from .transfer import put


def multiply(rows: Array, columns: Array) -> Array:
    return rows @ columns.T


def rotate(
    vectors: Array, origins: Array, labels: Array, signs: Array, inverse: bool = False
) -> Array:
    (count, dim), out = vectors.shape, cupy.empty(vectors.shape, np.float32)
    launch(
        "rotate", warp_each(count), vectors, count, dim, origins, labels, signs, len(signs),
        inverse, 1 << dim.bit_length() - 1, out,
    )  # fmt: skip
    return out


def rabitq_encode(residuals: Array, bits: int) -> tuple[Array, Array]:
    (count, dim), (reach, ratios) = residuals.shape, tried_ranges(bits)
    sizes = code_bytes(dim, bits)
    codes, factors = cupy.empty((count, sum(sizes)), np.uint8), cupy.empty((count, 3), np.float32)
    launch(
        "rabitq_encode", warp_each(count), residuals, count, dim, bits, reach, put(ratios),
        len(ratios), *sizes, codes, factors,
    )  # fmt: skip
    return codes, factors


def scan_rabitq(
    lists: RabitqLists,
    centroids: Array,
    queries: Array,
    probes: TopK,
    least: float,
    best: TopK,
    allowed: Array | None = None,
) -> None:
    launch(
        "scan_rabitq", len(queries), *lists, centroids, queries, queries.shape[1], *probes,
        probes.ids.shape[1], least, allowed, *best, best.ids.shape[1],
    )  # fmt: skip
