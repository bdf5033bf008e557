"""A build's searches of the graph that it is making, and CAGRA's detour counts."""

from __future__ import annotations

import numpy as np
from numba.core import types
from numba.cpython.unsafe.numbers import trailing_zeros

from ..arrays import BEAM_WIDTH, ENDLESS, NO_EDGE, Host, QuantizedVectors, aligned_empty, list_width
from ..packed_edges import Edges
from .inlined.edges import sink
from .inlined.emit import BYTES_AHEAD, I8, I32, I64, Buffer, Emitter, Value, emitted, prefetch
from .inlined.gaps import finish_gaps, start_gap
from .inlined.isa import LANES
from .inlined.packing import prefetch_rows
from .jit import helper, kernel
from .threads import in_parallel

_ONE, _HIGH = np.uint64(1), np.uint64(32)
_NO_WEIGHTS = np.empty((0, 2), np.float32)


def greedy_search(
    points: QuantizedVectors,
    graph: Host,
    rows: Host,
    seeds: Host,
    expanded: int,
    kept: int,
    weights: Host | None = None,
    patience: int = ENDLESS,
) -> Edges:
    edges = aligned_empty((len(rows), list_width(kept)), np.uint64)
    most = max(BEAM_WIDTH * graph.shape[1], seeds.shape[1]) + 1

    def work(a: int, b: int) -> None:
        sums = aligned_empty((LANES, LANES), np.float32)
        sums[:] = 0  # unused slots are added too, and stray denormals would be slow
        _search(
            points.values, _NO_WEIGHTS if weights is None else weights, graph, rows[a:b],
            seeds[a:b], expanded, patience, np.zeros(points.size + 1, np.uint8),
            np.empty(most, np.uint32), np.empty(most, np.uint64), np.empty(kept, np.uint64),
            sums, edges[a:b],
        )  # fmt: skip

    in_parallel(work, len(rows), 16)
    return Edges(edges)


@kernel
def _search(
    values: Host,
    weights: Host,
    graph: Host,
    rows: Host,
    seeds: Host,
    expanded: int,
    patience: int,
    seen_by: Host,
    fresh: Host,
    found: Host,
    beam: Host,
    sums: Host,
    edges: Host,
) -> None:
    """The beam's keys hold a cost, a row, and a last bit that is set until the row is expanded."""
    for q, own in enumerate(rows):
        turn = np.uint8(q % 255 + 1)
        if q and not expanded:  # only seeds have been marked
            for row in seeds[q - 1]:
                seen_by[np.uint32(row + 1)] = 0
        elif q and turn == 1:
            seen_by[:] = 0
        size, cursor, idle, count = 0, 0, 0, _unseen(values, seeds[q], seen_by, turn, fresh, 0)
        while True:
            worst = beam[size - 1] if size == len(beam) else NO_EDGE
            nearer = _nearer(values, weights, own, fresh[:count], worst, sums, found)
            idle = 0 if nearer or worst == NO_EDGE else idle + 1
            if idle == patience:
                break
            for key in found[:nearer]:
                if size < len(beam) or key < beam[size - 1]:
                    size = min(size + 1, len(beam))
                    cursor = min(cursor, sink(beam, size - 1, key))
            count = taken = 0
            while cursor < min(size, expanded) and taken < BEAM_WIDTH:
                if beam[cursor] & _ONE:
                    beam[cursor] -= _ONE
                    found[taken], taken = np.uint32(beam[cursor]) >> 1, taken + 1
                    prefetch(graph, found[taken - 1])
                cursor += 1
            if not taken:
                break
            for row in found[:taken]:
                count = _unseen(values, graph[row], seen_by, turn, fresh, count)
            for key in beam[cursor : min(cursor + BEAM_WIDTH, size)]:
                prefetch(graph, np.uint32(key) >> 1)
        edges[q] = NO_EDGE
        at = 0
        for key in beam[:size]:
            if np.uint32(key) >> 1 != own:
                edges[q, at], at = key >> _HIGH << _HIGH | np.uint64(np.uint32(key) >> 1), at + 1


@helper
def _nearer(
    values: Host, weights: Host, own: int, rows: Host, worst: np.uint64, sums: Host, keys: Host
) -> np.int64:
    """Lists the keys that are below the worst."""
    count, ahead = np.uint64(0), _rows_ahead(values)
    limit = (NO_EDGE if len(weights) else worst) >> _HIGH
    for first in range(0, len(rows), LANES):
        some = rows[first : first + LANES]
        for slot, row in enumerate(some):
            if first + slot + ahead < len(rows):
                prefetch(values, rows[np.uint64(first + slot + ahead)])
            start_gap(sums, slot, values, own, row)
        hopeful = finish_gaps(sums, values, limit) & (_ONE << np.uint64(len(some))) - _ONE
        while hopeful:
            lane, hopeful = trailing_zeros(hopeful), hopeful & hopeful - _ONE
            row, cost = some[lane], sums[0, lane]
            if len(weights):
                cost = max(np.float32(0), cost * weights[row, 0] + weights[row, 1])
            bits = np.uint64(np.float32(cost).view(np.uint32))
            keys[count] = key = bits << _HIGH | np.uint64(2 * row + 1)
            count += np.uint64(key < worst)
    return np.int64(count)


@helper
def _unseen(values: Host, rows: Host, seen_by: Host, turn: int, fresh: Host, listed: int) -> int:
    """Adds them to the fresh rows, and starts fetching those that come first."""
    seen_by[0] = turn  # for padding
    count = _mark(rows, seen_by, turn, fresh, listed)
    prefetch_rows(values, fresh[listed : min(count, _rows_ahead(values))])
    return count


@emitted(types.int64)
def _mark(
    e: Emitter, rows: Buffer, seen_by: Buffer, turn: Value, fresh: Buffer, listed: Value
) -> Value:
    """With no branch on what is seen, which is hard to predict."""
    count, turn = e.variable(listed), e.ir.trunc(turn, I8)
    with e.loop(0, rows.shape[0]) as slot:
        row, at = e.load(e.address(rows, slot), I32), e.ir.load(count)
        mark = e.offset(e.address(seen_by, 1), e.ir.sext(row, I64))
        is_new = e.ir.icmp_unsigned("!=", e.load(mark, I8), turn)
        e.store(mark, turn)
        e.store(e.address(fresh, at), row)
        e.ir.store(e.add(at, e.ir.zext(is_new, I64)), count)
    return e.ir.load(count)


@helper
def _rows_ahead(values: Host) -> int:
    return max(4, BYTES_AHEAD // values.strides[0])


def count_detours(graph: Host) -> Host:
    counts, degree = np.empty(graph.shape, np.int32), graph.shape[1]
    sizes = np.count_nonzero(graph >= 0, axis=1)

    def work(a: int, b: int) -> None:
        places = np.zeros(len(graph) + 1, np.uint8 if degree < 256 else np.uint16)
        _count_detours(graph, sizes, a, b, places, np.empty(degree**2 + 1, np.uint16), counts)

    in_parallel(work, len(graph), 256)
    return counts


@kernel
def _count_detours(
    graph: Host, sizes: Host, start: int, stop: int, places: Host, hits: Host, counts: Host
) -> None:
    """`places[id + 1]` is one more than the id's slot, if it comes later in this node's list."""
    for node in range(start, stop):
        for slot, row in enumerate(graph[node]):
            places[row + 1], counts[node, slot] = slot + 1, 0
        places[0], found = 0, np.uint64(0)
        for slot, via in enumerate(graph[node]):
            if via < 0:
                break
            prefetch(graph, max(graph[node, min(slot + 3, graph.shape[1] - 1)], 0))
            places[via + 1] = 0
            for end in graph[via, : sizes[via]]:
                place = places[np.uint32(end + 1)]
                hits[found] = place
                found += np.uint64(place != 0)
        for place in hits[:found]:
            counts[node, np.uint32(place - 1)] += 1
