"""ScaNN's choices that weigh an error by its direction: SOAR leaves and shaped bfloat16."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import Array
from .launch import launch, warp_each


def soar(
    vectors: Array, centroids: Array, labels: Array, candidates: Array, strength: float
) -> Array:
    second = cupy.empty(len(vectors), np.int32)
    launch(
        "soar", warp_each(len(vectors)), vectors, *vectors.shape, centroids, labels, candidates,
        candidates.shape[1], strength, second,
    )  # fmt: skip
    return second


def to_bfloat16(vectors: Array, threshold: float) -> Array:
    out = cupy.empty(vectors.shape, np.uint16)
    launch("to_bfloat16", warp_each(len(vectors)), vectors, *vectors.shape, threshold, out)
    return out
