"""Bounded, sorted lists of packed edges.

New lists are only appended to, which touches few cache lines, and sorted once: when they are
full, or else at the end.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from ..arrays import ALL, NO_EDGE, Host, aligned_empty, list_width
from ..packed_edges import Edges
from .inlined.edges import ID, LINE, has_id, insert, replace, sink, sort
from .inlined.emit import prefetch
from .jit import helper, kernel
from .threads import by_owner, in_parallel, in_turns

_AHEAD = 8


def no_edges(count: int, width: int) -> Host:
    edges = aligned_empty((count, width), np.uint64)
    in_parallel(lambda a, b: edges[a:b].fill(NO_EDGE), count, 2**18 // width + 1)
    return edges


def empty_lists(count: int, width: int) -> Edges:
    return Edges(no_edges(count, list_width(width)))


@helper
def _owner(node: int, turns: int) -> int:
    """Ranges of nodes go to threads as if at random, with no division."""
    return (node >> 8) * 40_503 % 65_536 * turns >> 16


def add_edges(lists: Edges, sources: Host, edges: Edges, first_id: int = 0) -> None:
    in_turns(lambda *turn: _add(lists.packed, sources, edges.packed, first_id, *turn), len(sources))


@kernel
def _add(lists: Host, sources: Host, edges: Host, first_id: int, turn: int, turns: int) -> None:
    for i, source in enumerate(sources):
        ahead = sources[min(i + _AHEAD, len(sources) - 1)]
        if ahead >= 0 and _owner(ahead, turns) == turn:
            prefetch(lists, ahead)
        if source >= 0 and _owner(source, turns) == turn:
            row, used = lists[source], LINE
            for edge in edges[i]:
                while used < len(row) and row[used - 1] != NO_EDGE:
                    used += LINE
                if edge & ID != np.uint64(first_id + source):
                    insert(row[:used], edge)


def collect_edges(count: int, width: int, candidates: Iterable[tuple[Host, Edges]]) -> Edges:
    lists, sizes = empty_lists(count, width).packed, np.zeros(count, np.uint16)

    def work(sources: Host, edges: Host, turn: int, turns: int) -> None:
        room = np.empty(edges.shape[1], np.uint64), _spare_row(lists)
        _collect(lists, sizes, sources, edges, turn, turns, *room)

    for sources, edges in candidates:
        in_turns(partial(work, sources, edges.packed), len(sources))
    return _sorted(lists, sizes)


@kernel
def _collect(
    lists: Host,
    sizes: Host,
    sources: Host,
    edges: Host,
    turn: int,
    turns: int,
    new: Host,
    spare: Host,
) -> None:
    for i, source in enumerate(sources):
        ahead = sources[min(i + _AHEAD, len(sources) - 1)]
        if _owner(ahead, turns) == turn:
            prefetch(lists[ahead, : sizes[ahead] + 1])
        if _owner(source, turns) == turn:
            count = np.uint64(0)
            for edge in edges[i]:
                new[count], foreign = edge, (edge != NO_EDGE) & (edge & ID != np.uint64(source))
                count += np.uint64(foreign & ~has_id(lists[source], sizes[source], edge))
            for edge in new[:count]:
                _append(lists, sizes, source, edge, spare)


def reverse_edges(forward: Edges, width: int, nodes: slice = ALL) -> Edges:
    lists, wanted = forward.packed, range(len(forward))[nodes]
    reverse, sizes = empty_lists(len(wanted), width).packed, np.zeros(len(wanted), np.uint16)

    def work(start: int, stop: int) -> None:
        room = _spare_row(lists), _spare_row(reverse)
        _reverse(lists, reverse[start:stop], sizes[start:stop], wanted.start + start, *room)

    by_owner(work, len(wanted), len(lists))
    return _sorted(reverse, sizes)


@kernel
def _reverse(lists: Host, reverse: Host, sizes: Host, first: int, mine: Host, spare: Host) -> None:
    low = np.uint64(first)
    for source in range(len(lists)):
        count = np.uint64(0)
        for edge in lists[source]:  # with no branch on whose an edge is, which is hard to predict
            mine[count] = edge
            count += np.uint64((edge & ID) - low < np.uint64(len(reverse)))
        for edge in mine[:count]:
            _append(reverse, sizes, (edge & ID) - low, edge & ~ID | np.uint64(source), spare)


@helper
def _append(lists: Host, sizes: Host, node: int, edge: np.uint64, spare: Host) -> None:
    size, width = sizes[node], lists.shape[1]
    if size < width:
        lists[node, size], sizes[node] = edge, size + 1
        if size + 1 == width:
            sort(lists[node], width, spare)
    elif edge < lists[node, width - 1]:
        replace(lists[node], edge, NO_EDGE)


def _spare_row(lists: Host) -> Host:
    return aligned_empty(lists.shape[1:], np.uint64)


def _sorted(lists: Host, sizes: Host) -> Edges:
    in_parallel(lambda a, b: _sort(lists[a:b], sizes[a:b], _spare_row(lists)), len(lists), 4096)
    return Edges(lists)


@kernel
def _sort(lists: Host, sizes: Host, spare: Host) -> None:
    for node, size in enumerate(sizes):
        if size < lists.shape[1]:
            sort(lists[node], size, spare)


def renumber(lists: Edges, rows: Host, ids: Host) -> Edges:
    out = aligned_empty((len(rows), lists.width), np.uint64)
    in_parallel(lambda a, b: _renumber(lists.packed, rows[a:b], ids, out[a:b]), len(rows), 4096)
    return Edges(out)


@kernel
def _renumber(lists: Host, rows: Host, ids: Host, out: Host) -> None:
    for i in range(len(rows)):
        prefetch(lists, rows[min(i + _AHEAD, len(rows) - 1)])
        for slot in range(lists.shape[1]):
            edge = lists[rows[i], slot]
            edge = edge if edge == NO_EDGE else edge & ~ID | np.uint64(ids[edge & ID])
            sink(out[i], slot, edge)  # ties are ordered by id, which has changed
