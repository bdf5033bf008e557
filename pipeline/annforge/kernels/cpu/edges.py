"""Bounded, sorted lists of keys: the edges of a graph while it is built.

New lists are only appended to, which touches few cache lines, and sorted once: when they are
full, or else at the end.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from ..arrays import NO_KEY, Host, aligned_empty, list_width
from .inlined.emit import prefetch
from .inlined.keys import ID, LINE, has_id, insert, replace, sink, sort
from .jit import helper, kernel
from .threads import by_owner, in_parallel, in_turns

_AHEAD = 8


def no_keys(count: int, width: int) -> Host:
    keys = aligned_empty((count, width), np.uint64)
    in_parallel(lambda a, b: keys[a:b].fill(NO_KEY), count, 2**18 // width + 1)
    return keys


def empty_lists(count: int, width: int) -> Host:
    return no_keys(count, list_width(width))


@helper
def _owner(node: int, turns: int) -> int:
    """Runs of nodes go to threads as if at random, with no division."""
    return (node >> 8) * 40_503 % 65_536 * turns >> 16


def add_edges(lists: Host, sources: Host, keys: Host, first_id: int = 0) -> None:
    in_turns(lambda *turn: _add(lists, sources, keys, first_id, *turn), len(sources))


@kernel
def _add(lists: Host, sources: Host, keys: Host, first_id: int, turn: int, turns: int) -> None:
    for i, source in enumerate(sources):
        ahead = sources[min(i + _AHEAD, len(sources) - 1)]
        if ahead >= 0 and _owner(ahead, turns) == turn:
            prefetch(lists, ahead)
        if source >= 0 and _owner(source, turns) == turn:
            row, used = lists[source], LINE
            for key in keys[i]:
                while used < len(row) and row[used - 1] != NO_KEY:
                    used += LINE
                if key & ID != np.uint64(first_id + source):
                    insert(row[:used], key)


def collect_edges(count: int, width: int, offers: Iterable[tuple[Host, Host]]) -> Host:
    lists, sizes = empty_lists(count, width), np.zeros(count, np.uint16)

    def work(sources: Host, keys: Host, turn: int, turns: int) -> None:
        room = np.empty(keys.shape[1], np.uint64), _spare_row(lists)
        _collect(lists, sizes, sources, keys, turn, turns, *room)

    for sources, keys in offers:
        in_turns(partial(work, sources, keys), len(sources))
    return _sorted(lists, sizes)


@kernel
def _collect(
    lists: Host,
    sizes: Host,
    sources: Host,
    keys: Host,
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
            for key in keys[i]:
                new[count], foreign = key, (key != NO_KEY) & (key & ID != np.uint64(source))
                count += np.uint64(foreign & ~has_id(lists[source], sizes[source], key))
            for key in new[:count]:
                _append(lists, sizes, source, key, spare)


def reverse_edges(lists: Host, width: int) -> Host:
    reverse, sizes = empty_lists(len(lists), width), np.zeros(len(lists), np.uint16)

    def work(low: int, high: int) -> None:
        _reverse(lists, reverse, sizes, low, high, _spare_row(lists), _spare_row(reverse))

    by_owner(work, len(lists), len(lists))
    return _sorted(reverse, sizes)


@kernel
def _reverse(
    lists: Host, reverse: Host, sizes: Host, low: int, high: int, mine: Host, spare: Host
) -> None:
    for source in range(len(lists)):
        count = np.uint64(0)
        for key in lists[source]:  # with no branch on whose a key is, which is hard to predict
            mine[count] = key
            count += np.uint64((key & ID) - np.uint64(low) < np.uint64(high - low))
        for key in mine[:count]:
            _append(reverse, sizes, key & ID, key & ~ID | np.uint64(source), spare)


@helper
def _append(lists: Host, sizes: Host, node: int, key: np.uint64, spare: Host) -> None:
    size, width = sizes[node], lists.shape[1]
    if size < width:
        lists[node, size], sizes[node] = key, size + 1
        if size + 1 == width:
            sort(lists[node], width, spare)
    elif key < lists[node, width - 1]:
        replace(lists[node], key, NO_KEY)


def _spare_row(lists: Host) -> Host:
    return aligned_empty(lists.shape[1:], np.uint64)


def _sorted(lists: Host, sizes: Host) -> Host:
    in_parallel(lambda a, b: _sort(lists[a:b], sizes[a:b], _spare_row(lists)), len(lists), 4096)
    return lists


@kernel
def _sort(lists: Host, sizes: Host, spare: Host) -> None:
    for node, size in enumerate(sizes):
        if size < lists.shape[1]:
            sort(lists[node], size, spare)


def renumber(lists: Host, rows: Host, ids: Host) -> Host:
    out = aligned_empty((len(rows), lists.shape[1]), np.uint64)
    in_parallel(lambda a, b: _renumber(lists, rows[a:b], ids, out[a:b]), len(rows), 4096)
    return out


@kernel
def _renumber(lists: Host, rows: Host, ids: Host, out: Host) -> None:
    for i in range(len(rows)):
        prefetch(lists, rows[min(i + _AHEAD, len(rows) - 1)])
        for slot in range(lists.shape[1]):
            key = lists[rows[i], slot]
            key = key if key == NO_KEY else key & ~ID | np.uint64(ids[key & ID])
            sink(out[i], slot, key)  # ties are ordered by id, which has changed
