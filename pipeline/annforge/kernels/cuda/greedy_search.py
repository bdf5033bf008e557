"""A build's searches of the graph that it is making, and CAGRA's detour counts."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import BEAM_WIDTH, ENDLESS, Array, QuantizedVectors, list_width
from ..packed_edges import Edges
from .launch import WARPS, launch, warp_each
from .search import WIDEST_SHARED_BEAM


def greedy_search(
    points: QuantizedVectors,
    graph: Array,
    rows: Array,
    seeds: Array,
    expanded: int,
    kept: int,
    weights: Array | None = None,
    patience: int = ENDLESS,
) -> Edges:
    edges, staged = cupy.empty((len(rows), list_width(kept)), np.uint64), kept <= WIDEST_SHARED_BEAM
    launch(
        "greedy_search", warp_each(len(rows)), points.values, points.values.shape[1], weights,
        graph, graph.shape[1], rows, len(rows), seeds, seeds.shape[1], min(expanded, kept),
        patience, BEAM_WIDTH, kept, staged, edges, edges.shape[1], shared=8 * WARPS * kept * staged,
    )  # fmt: skip
    return Edges(edges)


def count_detours(graph: Array) -> Array:
    counts, degree = cupy.empty(graph.shape, np.int32), graph.shape[1]
    bits = (2 * degree).bit_length()
    launch("count_detours", len(graph), graph, degree, bits, counts, shared=4 * (2**bits + degree))
    return counts
