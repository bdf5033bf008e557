"""`nearest` in one kernel, on the integer tensor cores. It takes 8-bit points and a small k."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import NO_EDGE, Array, Groups, QuantizedVectors
from ..packed_edges import Edges
from .launch import WARP, launch, warp_each
from .transfer import put

_MOST_K = 8
_WIDEST = 2**31 // 255**2  # so that int32 holds any squared distance


def can_fuse(points: QuantizedVectors, k: int) -> bool:
    return points.values.dtype == np.int8 and k <= _MOST_K and points.dim <= _WIDEST


def fused_nearest(
    queries: QuantizedVectors,
    query_groups: Groups,
    targets: QuantizedVectors,
    target_groups: Groups,
    k: int,
    weights: Array | None = None,
) -> Edges:
    edges = cupy.full((len(query_groups.members), k), NO_EDGE, np.uint64)
    filled = (query_groups.sizes > 0) & (target_groups.sizes > 0)
    asking, among = query_groups.pick(filled), target_groups.pick(filled)
    warps = -(-asking.sizes // WARP)
    bounds = np.stack([np.cumsum(warps) - warps, *asking[1:], *among[1:]], dtype=np.int64)
    launch(
        "fused_nearest", warp_each(int(warps.sum())), queries.values, asking.members,
        targets.values, among.members, queries.values.shape[1], put(bounds), len(warps),
        warps.sum(), weights, k, edges,
    )  # fmt: skip
    return Edges(edges)
