"""A build's searches of the graph that it is making, and CAGRA's detour counts."""

from __future__ import annotations

import numpy as np

from ..arrays import BEAM_WIDTH, ENDLESS, NO_EDGE, Host, QuantizedVectors, aligned_empty, list_width
from ..packed_edges import Edges
from .inlined.edges import sink
from .inlined.emit import prefetch
from .inlined.gaps import squared_gap
from .inlined.packing import prefetch_rows
from .jit import helper, kernel
from .threads import in_parallel

_BYTES_AHEAD = 4096  # more would wait for room in the processor's queue of loads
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
        _search(
            points.values, _NO_WEIGHTS if weights is None else weights, graph, rows[a:b],
            seeds[a:b], expanded, patience, np.zeros(points.size + 1, np.uint8),
            np.empty(most, np.uint32), np.empty(most, np.uint64), np.empty(kept, np.uint64),
            edges[a:b],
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
        size, cursor, idle, count = 0, 0, 0, _unseen(seeds[q], seen_by, turn, fresh)
        while True:
            worst = beam[size - 1] if size == len(beam) else NO_EDGE
            nearer = _nearer(values, weights, own, fresh[:count], worst, found)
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
                count += _unseen(graph[row], seen_by, turn, fresh[count:])
            for key in beam[cursor : min(cursor + BEAM_WIDTH, size)]:
                prefetch(graph, np.uint32(key) >> 1)
        edges[q] = NO_EDGE
        at = 0
        for key in beam[:size]:
            if np.uint32(key) >> 1 != own:
                edges[q, at], at = key >> _HIGH << _HIGH | np.uint64(np.uint32(key) >> 1), at + 1


@helper
def _nearer(
    values: Host, weights: Host, own: int, rows: Host, worst: np.uint64, keys: Host
) -> np.int64:
    """Lists the keys that are below the worst."""
    count, ahead = np.uint64(0), max(4, _BYTES_AHEAD // values.strides[0])
    prefetch_rows(values, rows[:ahead])
    for at, row in enumerate(rows):
        prefetch(values, rows[np.uint64(min(at + ahead, len(rows) - 1))])
        cost = squared_gap(values, own, row)
        if len(weights):
            cost = max(np.float32(0), cost * weights[row, 0] + weights[row, 1])
        bits = np.uint64(np.float32(cost).view(np.uint32))
        keys[count] = key = bits << _HIGH | np.uint64(2 * row + 1)
        count += np.uint64(key < worst)
    return np.int64(count)


@helper
def _unseen(rows: Host, seen_by: Host, turn: int, fresh: Host) -> np.int64:
    """Lists and marks them. It has no branch on what is seen, which is hard to predict."""
    count, seen_by[0] = np.uint64(0), turn  # for padding
    for row in rows:
        fresh[count] = row
        count += np.uint64(seen_by[np.uint32(row + 1)] != turn)
        seen_by[np.uint32(row + 1)] = turn
    return np.int64(count)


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
