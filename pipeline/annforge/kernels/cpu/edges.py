"""Bounded, sorted lists of packed edges.

New lists are only appended to, which touches few cache lines, and sorted once: when they are
full, or else at the end.
"""

from __future__ import annotations

import numpy as np

from ..arrays import ALL, NO_EDGE, Host, aligned_empty, list_width
from ..packed_edges import Edges
from .inlined.edges import ID, LINE, append, insert, sink, sort
from .inlined.emit import prefetch, prefetch_one
from .jit import helper, kernel
from .threads import by_owner, in_parallel, in_turns

_AHEAD = 8
_WAITING = 1024  # reverse edges, before they are added


def no_edges(count: int, width: int) -> Host:
    """All of NO_EDGE's bits are set, and filling bytes is quicker."""
    edges = aligned_empty((count, width), np.uint64)
    in_parallel(lambda a, b: edges[a:b].view(np.int8).fill(-1), count, 2**18 // width + 1)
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
                if edge == NO_EDGE:
                    continue
                while used < len(row) and row[used - 1] != NO_EDGE:
                    used += LINE
                if edge & ID != np.uint64(first_id + source):
                    insert(row[:used], edge)


def reverse_edges(forward: Edges, width: int, nodes: slice = ALL) -> Edges:
    lists, wanted = forward.packed, range(len(forward))[nodes]
    reverse, sizes = empty_lists(len(wanted), width).packed, np.zeros(len(wanted), np.uint16)

    def work(start: int, stop: int) -> None:
        room = np.empty((2, _WAITING + forward.width), np.uint64), _spare_row(reverse)
        _reverse(lists, reverse[start:stop], sizes[start:stop], wanted.start + start, *room)

    by_owner(work, len(wanted), len(lists))
    return sorted_lists(reverse, sizes)


@kernel
def _reverse(lists: Host, reverse: Host, sizes: Host, first: int, room: Host, spare: Host) -> None:
    """A thread's edges are collected first, so that their lists can be fetched ahead."""
    nodes, flipped, low, count = room[0], room[1], np.uint64(first), np.uint64(0)
    for source in range(len(lists)):
        prefetch(lists, min(source + _AHEAD, len(lists) - 1))
        for slot in range(_slots_into(lists[source], low, len(reverse))):
            edge = lists[source, slot]  # with no branch on whose it is, which is hard to predict
            nodes[count], flipped[count] = (edge & ID) - low, edge & ~ID | np.uint64(source)
            count += np.uint64((edge & ID) - low < np.uint64(len(reverse)))
        if count >= np.uint64(_WAITING) or source == len(lists) - 1:
            _append_all(reverse, sizes, nodes[:count], flipped, spare)
            count = np.uint64(0)


@helper
def _slots_into(edges: Host, low: np.uint64, nodes: int) -> int:
    """How many slots reach to the last edge into a range of nodes."""
    used = 0
    for slot in range(len(edges)):
        used = max(used, (slot + 1) * ((edges[slot] & ID) - low < np.uint64(nodes)))
    return used


@helper
def _append_all(lists: Host, sizes: Host, nodes: Host, edges: Host, spare: Host) -> None:
    for at, node in enumerate(nodes):
        ahead = nodes[np.uint64(min(at + 4 * _AHEAD, len(nodes) - 1))]
        prefetch_one(lists, ahead, min(sizes[ahead], lists.shape[1] - 1))
        sizes[node] = append(lists[node], sizes[node], edges[np.uint64(at)], spare)


def _spare_row(lists: Host) -> Host:
    return aligned_empty(lists.shape[1:], np.uint64)


def sorted_lists(lists: Host, sizes: Host) -> Edges:
    """Of lists that were filled by `append`."""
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
