"""Exact search, over a block of rows or over each query's candidates, and beam search."""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import Array, TopK, Walk
from .launch import WARPS, launch, warp_each
from .memory import in_tiles
from .products import products
from .rows import shifted, squared_norms

WIDEST_SHARED_BEAM = 768


def exact_search(
    queries: Array, vectors: Array, ids: Array | int, inner_product: bool, best: TopK
) -> None:
    """Float32 products rule rows out, allowing for their worst error; float64 ranks the rest."""
    (rows, dim), k = vectors.shape, best.ids.shape[1]
    if rows == 0:
        return
    ids = ids if isinstance(ids, cupy.ndarray) else cupy.arange(ids, ids + rows, dtype=np.int64)
    origin = (queries.mean(axis=0, dtype=np.float64) * float(not inner_product)).astype(np.float32)
    asked, among = (shifted(side, origin, 1, np.float32) for side in (queries, vectors))
    limits = np.finfo(np.float32)
    factor = (not inner_product) - (dim + 8) * float(limits.eps)
    flushed = 2 * dim * float(limits.tiny)  # a GPU rounds the tiniest products to zero
    query_floors, row_floors = (
        (squared_norms(side) * factor - flushed).astype(np.float32) for side in (asked, among)
    )

    def work(a: int, b: int) -> None:
        launch(
            "select_exact", warp_each(b - a), products(asked[None, a:b], among[None]),
            queries[a:b], query_floors[a:b], b - a, vectors, row_floors, rows, dim, ids,
            inner_product, best.costs[a:b], best.ids[a:b], k,
        )  # fmt: skip

    in_tiles(work, len(queries), 4 * rows)


def rerank(
    queries: Array,
    vectors: Array,
    first_id: int,
    candidates: Array,
    inner_product: bool,
    best: TopK,
) -> None:
    launch(
        "rerank", warp_each(len(queries)), queries, len(queries), vectors, *vectors.shape, first_id,
        candidates, candidates.shape[1], inner_product, *best, best.ids.shape[1],
    )  # fmt: skip


def beam_search(
    queries: Array,
    vectors: Array,
    graph: Array,
    entry: int,
    width: int,
    inner_product: bool,
    best: TopK,
    allowed: Array | None = None,
    absent: Array | None = None,
) -> None:
    # Float32 may misorder near ties, so more are measured again than are wanted.
    wanted = min(width, 2 * best.ids.shape[1]) if allowed is None else width

    def work(a: int, b: int) -> None:
        found, entries = cupy.empty((b - a, wanted), np.int64), cupy.full(b - a, entry, np.int64)
        how = entries, width, 1, inner_product, allowed, None if absent is None else absent[a:b]
        _walk(queries[a:b], vectors, graph, *how, found, None)
        rerank(queries[a:b], vectors, 0, found, inner_product, TopK(best.costs[a:b], best.ids[a:b]))

    in_tiles(work, len(queries), 8 * (1 + wanted + width * (width > WIDEST_SHARED_BEAM)))


def beam_walk(
    queries: Array,
    vectors: Array,
    graph: Array,
    entries: Array,
    width: int,
    per_step: int,
    inner_product: bool,
    absent: Array | None = None,
) -> Walk:
    walk = Walk.empty(cupy, len(queries), width)
    _walk(queries, vectors, graph, entries, width, per_step, inner_product, None, absent, *walk)
    return walk


def _walk(
    queries: Array,
    vectors: Array,
    graph: Array,
    entries: Array,
    width: int,
    per_step: int,
    inner_product: bool,
    allowed: Array | None,
    absent: Array | None,
    found: Array,
    expanded: Array | None,
) -> None:
    count, spills = len(queries), width > WIDEST_SHARED_BEAM
    launch(
        "beam_search", warp_each(count), queries, count, vectors, vectors.shape[1], graph,
        graph.shape[1], entries, width, per_step, inner_product, allowed, absent,
        cupy.empty((count, width), np.uint64) if spills else None, found, found.shape[1], expanded,
        0 if expanded is None else expanded.shape[1], shared=0 if spills else 8 * WARPS * width,
    )  # fmt: skip
