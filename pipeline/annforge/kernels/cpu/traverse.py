"""Searches of a graph: breadth first from seeds, and best first towards a query."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_EDGE, NO_ID, UNREACHED, Host, TopK, Walk
from ..packed_edges import Edges
from .inlined.best import EVERY_ID, exact_cost, permits, push
from .inlined.edges import ID
from .inlined.emit import prefetch
from .jit import helper, kernel
from .threads import in_parallel


def reach(lists: Edges, seeds: Host, parents: Host) -> None:
    queue = np.empty(len(lists), np.int32)
    queue[: len(seeds)] = seeds
    _reach(lists.packed, parents, queue, len(seeds))


@kernel
def _reach(lists: Host, parents: Host, queue: Host, tail: int) -> None:
    head = 0
    while head < tail:
        prefetch(lists, queue[min(head + 4, tail - 1)])
        for edge in lists[queue[head]]:
            if edge != NO_EDGE and parents[edge & ID] == UNREACHED:
                parents[edge & ID], queue[tail] = queue[head], edge & ID
                tail += 1
        head += 1


def beam_search(
    queries: Host,
    vectors: Host,
    graph: Host,
    entry: int,
    width: int,
    inner_product: bool,
    best: TopK,
    allowed: Host | None = None,
    absent: Host | None = None,
) -> None:
    entries, none = np.full(len(queries), entry), np.empty((len(queries), 0), np.int64)
    walk, allowed = Walk(none, none), EVERY_ID if allowed is None else allowed
    _search(queries, vectors, graph, entries, width, 1, inner_product, absent, allowed, best, walk)


def beam_walk(
    queries: Host,
    vectors: Host,
    graph: Host,
    entries: Host,
    width: int,
    per_step: int,
    inner_product: bool,
    absent: Host | None = None,
) -> Walk:
    walk, none = Walk.empty(np, len(queries), width), TopK.empty(np, len(queries), 0)
    how = entries, width, per_step, inner_product, absent
    _search(queries, vectors, graph, *how, EVERY_ID, none, walk)
    return walk


def _search(
    queries: Host,
    vectors: Host,
    graph: Host,
    entries: Host,
    width: int,
    per_step: int,
    inner_product: bool,
    absent: Host | None,
    allowed: Host,
    best: TopK,
    walk: Walk,
) -> None:
    by_query = queries, entries, entries if absent is None else absent, *best, *walk
    met = per_step * graph.shape[1]

    def work(start: int, stop: int) -> None:
        slots = 1 << (2 * min(width * met, len(graph) + met)).bit_length()
        while start < stop:  # a search that fills its table of seen rows starts again with more
            start += _beam_search(
                vectors, graph, per_step, inner_product, allowed, np.empty(slots, np.uint32),
                np.empty(met, np.uint32), np.empty(width, np.float32), np.empty(width, np.int64),
                *(each[start:stop] for each in by_query),
            )  # fmt: skip
            slots *= 4

    in_parallel(work, len(queries), 8)


@kernel
def _beam_search(
    vectors: Host,
    graph: Host,
    per_step: int,
    inner_product: bool,
    allowed: Host,
    seen: Host,
    fresh: Host,
    costs: Host,
    beam: Host,
    queries: Host,
    entries: Host,
    excluded: Host,
    best_costs: Host,
    best_ids: Host,
    beams: Host,
    expanded: Host,
) -> int:
    """Returns how many queries it answered. The beam holds an expanded row r as ~r."""
    for q in range(len(queries)):
        seen[:] = NO_ID
        _is_new(seen, entries[q])
        _is_new(seen, excluded[q])
        costs[0], beam[0] = _cost(queries[q], vectors[entries[q]], inner_product), entries[q]
        size, cursor, room, steps = 1, 0, len(seen) * 3 // 4, 0
        while cursor < size:
            if room <= len(fresh):
                return q
            count, until = 0, steps + per_step
            while cursor < size and steps < until:
                node = beam[cursor]
                if node >= 0:
                    beam[cursor] = ~node
                    if expanded.shape[1]:
                        expanded[q, steps % expanded.shape[1]] = node
                    steps += 1
                    for neighbour in graph[node]:
                        if neighbour != NO_ID and _is_new(seen, neighbour):
                            prefetch(vectors, neighbour)
                            fresh[count] = neighbour
                            count += 1
                cursor += 1
            room -= count
            for neighbour in fresh[:count]:
                cost = _cost(queries[q], vectors[neighbour], inner_product)
                if size < len(beam) or cost < costs[size - 1]:
                    size = min(size + 1, len(beam))
                    at = size - 1
                    while at > 0 and cost < costs[at - 1]:
                        costs[at], beam[at] = costs[at - 1], beam[at - 1]
                        at -= 1
                    costs[at], beam[at] = cost, neighbour
                    cursor = min(cursor, at)
                    prefetch(graph, neighbour)
            while cursor < size and beam[cursor] < 0:
                cursor += 1
        for i in range(min(size, beams.shape[1])):
            beams[q, i] = ~beam[i]
        wanted = 2 * best_ids.shape[1]  # float32 may misorder near ties
        for i in range(size):
            if wanted and permits(allowed, ~beam[i]):
                cost = exact_cost(queries[q], vectors[~beam[i]], inner_product)
                push(best_costs[q], best_ids[q], cost, ~beam[i])
                wanted -= 1
    return len(queries)


@helper
def _is_new(seen: Host, row: int) -> bool:
    mask = len(seen) - 1
    slot = (np.int64(row) * 0x1E3779B1 >> 12) & mask
    while seen[slot] != NO_ID:
        if seen[slot] == row:
            return False
        slot = (slot + 1) & mask
    seen[slot] = row
    return True


@helper
def _cost(query: Host, row: Host, inner_product: bool) -> np.float32:
    total = np.float32(0)
    if inner_product:
        for j in range(len(query)):
            total -= query[j] * np.float32(row[j])
    else:
        for j in range(len(query)):
            difference = query[j] - np.float32(row[j])
            total += difference * difference
    return total
