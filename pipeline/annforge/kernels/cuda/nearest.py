"""The k nearest targets of each query, within many groups at once, by the faster of two ways."""

from __future__ import annotations

from ..arrays import Array, Groups, QuantizedVectors
from ..packed_edges import Edges
from .fused import can_fuse, fused_nearest
from .tiled import tiled_nearest
from .trial import prefers_fused


def nearest(
    queries: QuantizedVectors,
    query_groups: Groups,
    targets: QuantizedVectors,
    target_groups: Groups,
    k: int,
    weights: Array | None = None,
) -> Edges:
    way = fused_nearest if can_fuse(queries, k) and prefers_fused() else tiled_nearest
    return way(queries, query_groups, targets, target_groups, k, weights)
