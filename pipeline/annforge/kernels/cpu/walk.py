"""A build's own walks over the graph that it is making."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba.core import types

from ..arrays import NO_KEY, Host, Points, aligned_empty, list_width
from .emit import F32, FLOATS, I8, I16, INTS, Buffer, Emitter, Value, emitted
from .isa import LANES
from .jit import helper, kernel
from .threads import in_parallel
from .tiles import prefetch

_AHEAD = 6  # rows: more would wait for room in the processor's queue of loads
_NO_WEIGHTS = np.empty((0, 2), np.float32)


def walk(
    points: Points,
    graph: Host,
    rows: Host,
    seeds: Host,
    expanded: int,
    kept: int,
    weights: Host | None = None,
) -> Host:
    keys = aligned_empty((len(rows), list_width(kept)), np.uint64)

    def work(a: int, b: int) -> None:
        _walk(
            points.values, _NO_WEIGHTS if weights is None else weights, graph, rows[a:b],
            seeds[a:b], expanded, np.zeros(points.size, np.uint8),
            np.empty(max(graph.shape[1], seeds.shape[1]), np.int32), np.empty(kept, np.uint64),
            keys[a:b],
        )  # fmt: skip

    in_parallel(work, len(rows), 16)
    return keys


@kernel
def _walk(
    values: Host,
    weights: Host,
    graph: Host,
    rows: Host,
    seeds: Host,
    expanded: int,
    seen_by: Host,
    fresh: Host,
    beam: Host,
    keys: Host,
) -> None:
    """The beam holds a cost, a row, and a last bit that is set until the row is expanded."""
    one, high = np.uint64(1), np.uint64(32)
    for q, own in enumerate(rows):
        turn = np.uint8(q % 255 + 1)
        if turn == 1 and q:
            seen_by[:] = 0
        size, cursor, offered = 0, 0, seeds[q]
        while True:
            count = 0
            for row in offered:
                if row >= 0:  # no branch on what is seen, which is hard to predict
                    fresh[count] = row
                    count += seen_by[row] != turn
                    seen_by[row] = turn
            for row in fresh[: min(count, _AHEAD)]:
                prefetch(values, row)
            for at, row in enumerate(fresh[:count]):
                if at + _AHEAD < count:
                    prefetch(values, fresh[at + _AHEAD])
                cost = _squared_gap(values, own, row)
                if len(weights):
                    cost = max(np.float32(0), cost * weights[row, 0] + weights[row, 1])
                key = np.uint64(np.float32(cost).view(np.uint32)) << high | np.uint64(2 * row + 1)
                if size < len(beam) or key < beam[size - 1]:
                    size = min(size + 1, len(beam))
                    cursor = min(cursor, _sink(beam, size - 1, key))
            while cursor < size and not beam[cursor] & one:
                cursor += 1
            if cursor >= min(size, expanded):
                break
            beam[cursor] -= one
            offered = graph[np.uint32(beam[cursor]) >> 1]
            prefetch(graph, np.uint32(beam[min(cursor + 1, size - 1)]) >> 1)
        keys[q] = NO_KEY
        at = 0
        for key in beam[:size]:
            if np.uint32(key) >> 1 != own:
                keys[q, at], at = key >> high << high | np.uint64(np.uint32(key) >> 1), at + 1


@helper
def _sink(beam: Host, at: int, key: np.uint64) -> int:
    while at > 0 and key < beam[at - 1]:
        beam[at], at = beam[at - 1], at - 1
    beam[at] = key
    return at


@emitted(types.float32)
def _squared_gap(e: Emitter, values: Buffer, first: Value, second: Value) -> Value:
    """Between two points, whose rows are whole cache lines."""
    rows = [e.address(values, row) for row in (first, second)]
    kind = FLOATS if values.is_float else INTS
    total = e.variable(kind(None))
    with e.loop(0, values.shape[1], 16 if values.is_float else 64) as line:
        for at in range(0, 16, LANES):
            if values.is_float:
                gap = e.ir.fsub(*(e.load(e.offset(row, e.add(line, at)), FLOATS) for row in rows))
                e.ir.store(e.fma(gap, gap, e.ir.load(total)), total)
                continue
            for half in (4 * at, 4 * at + 2 * LANES):
                narrow, wide = (ir.VectorType(each, 2 * LANES) for each in (I8, I16))
                parts = (e.load(e.offset(row, e.add(line, half)), narrow) for row in rows)
                gap = e.ir.sub(*(e.ir.sext(part, wide) for part in parts))
                e.ir.store(e.multiply_add_pairs(e.ir.load(total), gap, gap), total)
    summed = e.sum_lanes(e.ir.load(total))
    return summed if values.is_float else e.ir.uitofp(summed, F32)


def count_detours(graph: Host) -> Host:
    counts, degree = np.empty(graph.shape, np.int32), graph.shape[1]

    def work(a: int, b: int) -> None:
        places = np.zeros(len(graph) + 1, np.uint8 if degree < 256 else np.uint16)
        _count_detours(graph, a, b, places, np.empty(degree**2 + 1, np.uint16), counts)

    in_parallel(work, len(graph), 256)
    return counts


@kernel
def _count_detours(
    graph: Host, start: int, stop: int, places: Host, hits: Host, counts: Host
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
            for end in graph[via]:
                place = places[np.uint32(end + 1)]
                hits[found] = place
                found += np.uint64(place != 0)
        for place in hits[:found]:
            counts[node, np.uint32(place - 1)] += 1
