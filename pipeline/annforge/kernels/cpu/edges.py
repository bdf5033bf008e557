"""Bounded, sorted lists of keys: the edges of a graph while it is built."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba.core import types

from ..arrays import NO_KEY, Host, aligned_empty, list_width
from .emit import I32, I64, Buffer, Emitter, Value, emitted
from .isa import LANES
from .jit import helper, kernel
from .threads import by_owner, in_parallel
from .tiles import prefetch

_STEP = LANES // 2  # keys in a vector
_KEYS = ir.VectorType(I64, _STEP)
_ID = np.uint64(2**32 - 1)
_AHEAD = 8


def empty_lists(count: int, width: int) -> Host:
    lists = aligned_empty((count, list_width(width)), np.uint64)
    by_owner(lambda a, b: lists[a:b].fill(NO_KEY), count, count)
    return lists


@emitted(types.uint64)
def _key_with_id(e: Emitter, row: Buffer, key: Value) -> Value:
    """The row's key with the same id as `key`, or NO_KEY."""
    ids = e.splat(e.ir.trunc(key, I32), _STEP)
    found = e.variable(_KEYS([-1] * _STEP))
    with e.loop(0, row.shape[0], _STEP) as at:
        keys = e.load(e.address(row, at), _KEYS)
        same = e.ir.icmp_unsigned("==", e.ir.trunc(keys, ids.type), ids)
        e.ir.store(e.ir.select(same, keys, e.ir.load(found)), found)
    return e.call(f"llvm.vector.reduce.and.v{_STEP}i64", I64, e.ir.load(found))


@emitted()
def _replace(e: Emitter, row: Buffer, key: Value, old: Value) -> None:
    """Insert `key` in order, moving up the keys between it and `old`, which drops out."""
    new, limit = e.splat(key, _STEP), e.splat(old, _STEP)
    previous = e.variable(_KEYS(None))
    with e.loop(0, row.shape[0], _STEP) as at:
        keys = e.load(e.address(row, at), _KEYS)
        before = e.shuffle(e.ir.load(previous), keys, range(_STEP - 1, 2 * _STEP - 1))
        moved = e.call(f"llvm.umax.v{_STEP}i64", _KEYS, before, new)
        moved = e.call(f"llvm.umin.v{_STEP}i64", _KEYS, moved, keys)
        e.store(e.address(row, at), e.ir.select(e.ir.icmp_unsigned(">", keys, limit), keys, moved))
        e.ir.store(keys, previous)


@helper
def _insert(row: Host, key: np.uint64) -> None:
    if key < row[len(row) - 1]:
        old = _key_with_id(row, key)
        if key < old:
            _replace(row, key, old)


def add_edges(lists: Host, sources: Host, keys: Host, first_id: int = 0) -> None:
    by_owner(lambda a, b: _add(lists, sources, keys, first_id, a, b), len(lists), len(sources))


@kernel
def _add(lists: Host, sources: Host, keys: Host, first_id: int, low: int, high: int) -> None:
    for i in range(len(sources)):
        if i + _AHEAD < len(sources) and low <= sources[i + _AHEAD] < high:
            prefetch(lists, sources[i + _AHEAD])
        if low <= sources[i] < high:
            for j in range(keys.shape[1]):
                if keys[i, j] & _ID != np.uint64(first_id + sources[i]):
                    _insert(lists[sources[i]], keys[i, j])


def reverse_edges(lists: Host, width: int) -> Host:
    reverse = empty_lists(len(lists), width)
    counts = np.zeros(len(lists), np.int16)
    by_owner(lambda a, b: _reverse(lists, reverse, counts, a, b), len(lists), len(lists))
    return reverse


@kernel
def _reverse(lists: Host, reverse: Host, counts: Host, low: int, high: int) -> None:
    """A row is only appended to, which touches one cache line, and sorted once it is full."""
    width = reverse.shape[1]
    for source in range(len(lists)):
        for key in lists[source]:
            if key == NO_KEY:
                break
            target, back = np.int64(key & _ID), key & ~_ID | np.uint64(source)
            if not low <= target < high:
                continue
            if counts[target] < width:
                reverse[target, counts[target]] = back
                counts[target] += 1
                if counts[target] == width:
                    _sort(reverse[target])
            elif back < reverse[target, width - 1]:
                _sink(reverse[target], width - 1, back)
    for row in range(low, high):
        if counts[row] < width:
            _sort(reverse[row, : counts[row]])


@helper
def _sort(row: Host) -> None:
    for slot in range(1, len(row)):
        _sink(row, slot, row[slot])


@helper
def _sink(row: Host, slot: int, key: np.uint64) -> None:
    at, one = np.uint64(slot), np.uint64(1)  # unsigned, so that no index is checked for wrapping
    while at > 0 and key < row[at - one]:
        row[at] = row[at - one]
        at -= one
    row[at] = key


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
            key = key if key == NO_KEY else key & ~_ID | np.uint64(ids[key & _ID])
            _sink(out[i], slot, key)  # ties are ordered by id, which has changed
