"""Exact search: over a block of rows, or over each query's candidates."""

from __future__ import annotations

import numpy as np

from ..arrays import Best, Frame, Host
from .best import exact_cost, offer
from .isa import PANEL
from .jit import helper, kernel
from .packing import Packed, aligned_empty, pack, panels, room_for, tabulate
from .points import points
from .threads import in_parallel

_TILE = 256


def exact_search(
    queries: Host, vectors: Host, first_id: int, inner_product: bool, best: Best
) -> None:
    """Float32 products rule rows out, allowing for their worst error; float64 ranks the rest."""
    dim = queries.shape[1]
    origin = np.zeros(dim) if inner_product else queries.mean(axis=0, dtype=np.float64)
    frame = Frame(origin, 1.0, quantized=False)
    asked, rows = points(queries, frame), points(vectors, frame)
    norm_factor = np.float32((not inner_product) - (dim + 8) * np.finfo(np.float32).eps)
    numbers = np.arange(max(_TILE, len(queries)), dtype=np.int32)

    def work(start: int, stop: int) -> None:
        _search(
            queries[start:stop], asked.values[start:stop], vectors, rows.values, first_id,
            inner_product, norm_factor, numbers, room_for(stop - start, asked),
            room_for(_TILE, rows), aligned_empty((_TILE + 1, PANEL), np.float32),
            best.costs[start:stop], best.ids[start:stop],
        )  # fmt: skip

    in_parallel(work, len(queries), 4 * PANEL)


@kernel
def _search(
    queries: Host,
    query_points: Host,
    vectors: Host,
    row_points: Host,
    first_id: int,
    inner_product: bool,
    norm_factor: float,
    numbers: Host,
    asked: Packed,
    rows: Packed,
    table: Host,
    costs: Host,
    ids: Host,
) -> None:
    limits, scale = table[_TILE], 2 if inner_product else 1  # the table holds -2 q.x
    _pack_scaled(query_points, numbers[: len(queries)], asked, norm_factor)
    for first in range(0, len(vectors), _TILE):
        count = min(_TILE, len(vectors) - first)
        _pack_scaled(row_points[first:], numbers[:count], rows, norm_factor)
        for panel in range(panels(len(queries))):
            tabulate(table, 0, asked, panel, rows, count)
            for lane in range(PANEL):
                q = panel * PANEL + lane
                limits[lane] = scale * costs[q, -1] if q < len(queries) else -np.inf
            for t in range(count):
                hopeful = 0
                for lane in range(PANEL):
                    hopeful += table[t, lane] <= limits[lane]
                for lane in range(PANEL if hopeful else 0):
                    q = panel * PANEL + lane
                    if table[t, lane] <= limits[lane] and q < len(queries):
                        cost = exact_cost(queries[q], vectors[first + t], inner_product)
                        offer(costs[q], ids[q], cost, first_id + first + t)
                        limits[lane] = scale * costs[q, -1]


@helper
def _pack_scaled(values: Host, ids: Host, into: Packed, norm_factor: float) -> None:
    pack(values, ids, into)
    for i in range(len(ids)):
        into.norms[i] *= norm_factor


def rerank(
    queries: Host, vectors: Host, first_id: int, candidates: Host, inner_product: bool, best: Best
) -> None:
    def work(a: int, b: int) -> None:
        mine = best.costs[a:b], best.ids[a:b]
        _rerank(queries[a:b], vectors, first_id, candidates[a:b], inner_product, *mine)

    in_parallel(work, len(queries), 64)


@kernel
def _rerank(
    queries: Host,
    vectors: Host,
    first_id: int,
    candidates: Host,
    inner_product: bool,
    costs: Host,
    ids: Host,
) -> None:
    for q in range(len(queries)):
        for id_ in candidates[q]:
            if first_id <= id_ < first_id + len(vectors):
                cost = exact_cost(queries[q], vectors[id_ - first_id], inner_product)
                offer(costs[q], ids[q], cost, id_)
