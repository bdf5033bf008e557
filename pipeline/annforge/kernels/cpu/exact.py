"""Exact search: over lists of rows, over one block, or over each query's candidates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Host, Metric, QuantizedVectors, RowLists, TopK, aligned_empty
from .inlined.best import EVERY_ID, exact_cost, permits, push
from .inlined.distances import address_of, direct_cost
from .inlined.emit import BYTES_AHEAD, prefetch
from .inlined.isa import PANEL
from .inlined.packing import pack, padded_rows, panels, room_for
from .inlined.strips import Packed
from .inlined.tiles import tabulate
from .inlined.words import copy_floats
from .jit import helper, kernel
from .list_jobs import TILE, by_list
from .threads import in_parallel

_UNDERFLOW = np.finfo(np.float32).tiny  # more than the tiniest products can lose, all together


class Coded(NamedTuple):
    """`RowLists`, or lists whose values are codes of `words[book, codeword, column]`."""

    offsets: Host
    ids: Host
    values: Host
    origins: Host = np.empty((0, 0), np.float32)
    scales: Host = np.empty(0, np.float32)
    words: Host = np.empty((0, 0, 0), np.float32)


def exact_search(
    queries: Host, vectors: Host, ids: Host | int, inner_product: bool, best: TopK
) -> None:
    ids = ids if isinstance(ids, np.ndarray) else np.arange(ids, ids + len(vectors))
    lists = RowLists(np.array([0, len(vectors)]), ids, vectors)
    scan_rows(lists, queries, np.zeros((len(queries), 1), np.int64), Metric(inner_product), best)


def scan_rows(
    lists: RowLists | Coded,
    queries: Host,
    probes: Host,
    metric: Metric,
    best: TopK,
    allowed: Host | None = None,
) -> None:
    lists = Coded(*(field for field in lists if field is not None))
    dim, numbers = queries.shape[1], np.arange(TILE, dtype=np.int32)
    function = 0 if metric.function is None else address_of(metric.function)

    def scan(jobs: Host, asking: Host, found: TopK) -> None:
        rows = QuantizedVectors(padded_rows(TILE + 1, dim, np.float32), dim)
        shared = (
            lists, EVERY_ID if allowed is None else allowed, jobs, asking, queries, *found,
            rows.values,
        )  # fmt: skip
        if metric.by_products:
            _scan_by_products(
                *shared, metric.inner_product, numbers, room_for(TILE, rows),
                room_for(TILE, rows), aligned_empty((TILE, PANEL), np.float32),
                np.empty(TILE, np.float32), np.empty(TILE, np.int64),
            )  # fmt: skip
        else:
            _scan_directly(*shared, float(metric.power), function)

    by_list(scan, lists.offsets, probes, dim, best)


@kernel
def _scan_by_products(
    lists: Coded,
    allowed: Host,
    jobs: Host,
    asking: Host,
    queries: Host,
    costs: Host,
    ids: Host,
    buffer: Host,
    inner_product: bool,
    numbers: Host,
    asked: Packed,
    rows: Packed,
    table: Host,
    limits: Host,
    entries: Host,
) -> None:
    """Float32 products rule rows out, allowing for their worst error; float64 ranks the rest."""
    dim, scale = queries.shape[1], 2 if inner_product else 1  # the table holds -2 q.x
    norm_factor = np.float32((not inner_product) - (dim + 8) * np.finfo(np.float32).eps)
    origin, row = buffer[TILE, :dim], buffer[0, :dim]
    for job in range(len(jobs)):
        label, entry, stop, first, last = jobs[job]
        _decode(lists, label, entry, origin)  # products lose least near the origin
        if inner_product:
            origin[:] = 0
        for t in range(last - first):
            query, limits[t] = queries[asking[first + t]], scale * costs[asking[first + t], -1]
            for j in range(dim):
                buffer[t, j] = query[j] - origin[j]
        _pack_scaled(buffer, numbers[: last - first], asked, norm_factor)
        while entry < stop:
            count = 0
            while entry < stop and count < TILE:
                if permits(allowed, lists.ids[entry]):
                    _decode(lists, label, entry, buffer[count, :dim])
                    for j in range(dim):
                        buffer[count, j] -= origin[j]
                    entries[count], count = entry, count + 1
                entry += 1
            _pack_scaled(buffer, numbers[:count], rows, norm_factor)
            for panel in range(panels(count)):
                tabulate(table, 0, rows, panel, asked, last - first)
                for t in range(last - first):
                    hopeful, q = 0, asking[first + t]
                    for lane in range(PANEL):
                        hopeful += table[t, lane] <= limits[t]
                    for lane in range(min(PANEL, count - panel * PANEL) if hopeful else 0):
                        if table[t, lane] <= limits[t]:
                            _decode(lists, label, entries[panel * PANEL + lane], row)
                            cost = exact_cost(queries[q], row, inner_product)
                            push(costs[q], ids[q], cost, lists.ids[entries[panel * PANEL + lane]])
                            limits[t] = scale * costs[q, -1]


@kernel
def _scan_directly(
    lists: Coded,
    allowed: Host,
    jobs: Host,
    asking: Host,
    queries: Host,
    costs: Host,
    ids: Host,
    buffer: Host,
    power: float,
    function: int,
) -> None:
    row = buffer[0, : queries.shape[1]]
    for job in range(len(jobs)):
        label, start, stop, first, last = jobs[job]
        for entry in range(start, stop):
            if permits(allowed, lists.ids[entry]):
                _decode(lists, label, entry, row)
                for q in asking[first:last]:
                    cost = direct_cost(queries[q], row, power, function)
                    push(costs[q], ids[q], cost, lists.ids[entry])


@helper
def _decode(lists: Any, label: int, entry: int, out: Host) -> None:
    values = lists.values[entry]
    if len(lists.words):
        book, width = lists.words[label % len(lists.words)], len(out) // len(values)
        stride = width if book.shape[1] == len(out) else 0
        for s in range(len(values)):
            copy_floats(out, s * width, book, values[s], s * stride, width)
        for j in range(len(out)):
            out[j] += lists.origins[label, j]
    elif len(lists.scales):
        for j in range(len(out)):
            out[j] = lists.origins[label, j] + lists.scales[j] * np.float32(values[j])
    else:
        for j in range(len(out)):
            out[j] = values[j]


@helper
def _pack_scaled(values: Host, ids: Host, into: Packed, norm_factor: float) -> None:
    pack(values, ids, into)
    for i in range(len(ids)):
        into.norms[i] = into.norms[i] * norm_factor - _UNDERFLOW


def rerank(
    queries: Host, vectors: Host, first_id: int, candidates: Host, inner_product: bool, best: TopK
) -> None:
    def work(a: int, b: int) -> None:
        asked, mine = (candidates[a:b], candidates[a:b].ravel()), (best.costs[a:b], best.ids[a:b])
        _rerank(queries[a:b], vectors, first_id, *asked, inner_product, *mine)

    in_parallel(work, len(queries), 64)


@kernel
def _rerank(
    queries: Host,
    vectors: Host,
    first_id: int,
    candidates: Host,
    flat: Host,
    inner_product: bool,
    costs: Host,
    ids: Host,
) -> None:
    """Later candidates, which may be a later query's, are fetched meanwhile."""
    soon = BYTES_AHEAD // vectors.strides[0] + 2
    for q in range(len(queries)):
        for id_ in candidates[q]:
            ahead, soon = flat[min(soon, len(flat) - 1)] - first_id, soon + 1
            if 0 <= ahead < len(vectors):
                prefetch(vectors, ahead)
            if first_id <= id_ < first_id + len(vectors):
                cost = exact_cost(queries[q], vectors[id_ - first_id], inner_product)
                push(costs[q], ids[q], cost, id_)
