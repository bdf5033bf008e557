"""One node's row of keys: searching it, and keeping it in order."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba.core import types

from ...arrays import Host
from ..jit import helper
from .emit import I1, I32, I64, INTS, Buffer, Emitter, Value, emitted
from .isa import LANES

ID = np.uint64(2**32 - 1)
_STEP = LANES // 2  # keys in a vector
_KEYS = ir.VectorType(I64, _STEP)
LINE = 8  # keys; rows are a multiple of this
_SIGN = np.uint64(2**63)


@emitted(types.boolean)
def has_id(e: Emitter, row: Buffer, count: Value, key: Value) -> Value:
    """Whether a row holds the key's id, where all after its first few keys are NO_KEY."""
    ids, found = e.splat(e.ir.trunc(key, I32)), e.variable(INTS(None))
    with e.loop(0, count, LINE) as line:
        for at in range(0, LINE, _STEP):
            same = e.ir.icmp_unsigned("==", e.load(e.address(row, e.add(line, at)), INTS), ids)
            e.ir.store(e.ir.or_(e.ir.load(found), e.ir.sext(same, INTS)), found)
    low_halves = e.ir.and_(e.ir.load(found), INTS([-1, 0] * _STEP))
    return e.call(
        f"llvm.vector.reduce.or.v{LANES}i1", I1, e.ir.icmp_signed("<", low_halves, INTS(None))
    )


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
def replace(e: Emitter, row: Buffer, key: Value, old: Value) -> None:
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
def insert(row: Host, key: np.uint64) -> None:
    """Into a sorted row, which keeps its smallest keys, and one for each id."""
    if key < row[len(row) - 1]:
        old = _key_with_id(row, key)
        if key < old:
            replace(row, key, old)


@emitted(types.int64)
def _count_below(e: Emitter, row: Buffer, count: Value, key: Value) -> Value:
    """Among a row's first whole vectors, taking keys as signed."""
    total, limit = e.variable(_KEYS(None)), e.splat(key, _STEP)
    with e.loop(0, count, _STEP) as at:
        below = e.ir.icmp_signed("<", e.load(e.address(row, at), _KEYS), limit)
        e.ir.store(e.ir.sub(e.ir.load(total), e.ir.sext(below, _KEYS)), total)
    return e.call(f"llvm.vector.reduce.add.v{_STEP}i64", I64, e.ir.load(total))


@helper
def sort(row: Host, count: int, spare: Host) -> None:
    """The first few keys, which differ, each go straight to their rank."""
    for slot in range((count + LINE - 1) // LINE * LINE):
        spare[slot] = row[slot] ^ _SIGN
    for key in spare[:count]:
        row[np.uint64(_count_below(spare, count, key))] = key ^ _SIGN


@helper
def sink(row: Host, slot: int, key: np.uint64) -> np.int64:
    """Puts a key in its place among the sorted ones before `slot`, and returns that place."""
    at, one = np.uint64(slot), np.uint64(1)  # unsigned, so that no index is checked for wrapping
    while at > 0 and key < row[at - one]:
        row[at] = row[at - one]
        at -= one
    row[at] = key
    return np.int64(at)
