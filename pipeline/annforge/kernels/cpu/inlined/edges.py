"""One node's list of packed edges: searching it, and keeping it in order."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba.core import types

from ...arrays import Host
from ..jit import helper
from .emit import I1, I32, I64, INTS, Buffer, Emitter, Value, emitted
from .isa import LANES

ID = np.uint64(2**32 - 1)
_STEP = LANES // 2  # edges in a vector
_EDGES = ir.VectorType(I64, _STEP)
LINE = 8  # edges; rows are a multiple of this
_SIGN = np.uint64(2**63)


@emitted(types.boolean)
def has_id(e: Emitter, row: Buffer, count: Value, edge: Value) -> Value:
    """Whether a row holds the edge's id, where all after its first few edges are NO_EDGE."""
    ids, found = e.splat(e.ir.trunc(edge, I32)), e.variable(INTS(None))
    with e.loop(0, count, LINE) as line:
        for at in range(0, LINE, _STEP):
            same = e.ir.icmp_unsigned("==", e.load(e.address(row, e.add(line, at)), INTS), ids)
            e.ir.store(e.ir.or_(e.ir.load(found), e.ir.sext(same, INTS)), found)
    low_halves = e.ir.and_(e.ir.load(found), INTS([-1, 0] * _STEP))
    return e.call(
        f"llvm.vector.reduce.or.v{LANES}i1", I1, e.ir.icmp_signed("<", low_halves, INTS(None))
    )


@emitted(types.uint64)
def _edge_with_id(e: Emitter, row: Buffer, edge: Value) -> Value:
    """The row's edge with the same id as `edge`, or NO_EDGE."""
    ids = e.splat(e.ir.trunc(edge, I32), _STEP)
    found = e.variable(_EDGES([-1] * _STEP))
    with e.loop(0, row.shape[0], _STEP) as at:
        edges = e.load(e.address(row, at), _EDGES)
        same = e.ir.icmp_unsigned("==", e.ir.trunc(edges, ids.type), ids)
        e.ir.store(e.ir.select(same, edges, e.ir.load(found)), found)
    return e.call(f"llvm.vector.reduce.and.v{_STEP}i64", I64, e.ir.load(found))


@emitted()
def replace(e: Emitter, row: Buffer, edge: Value, old: Value) -> None:
    """Insert `edge` in order, moving up the edges between it and `old`, which drops out."""
    new, limit = e.splat(edge, _STEP), e.splat(old, _STEP)
    previous = e.variable(_EDGES(None))
    with e.loop(0, row.shape[0], _STEP) as at:
        edges = e.load(e.address(row, at), _EDGES)
        before = e.shuffle(e.ir.load(previous), edges, range(_STEP - 1, 2 * _STEP - 1))
        moved = e.call(f"llvm.umax.v{_STEP}i64", _EDGES, before, new)
        moved = e.call(f"llvm.umin.v{_STEP}i64", _EDGES, moved, edges)
        e.store(
            e.address(row, at), e.ir.select(e.ir.icmp_unsigned(">", edges, limit), edges, moved)
        )
        e.ir.store(edges, previous)


@helper
def insert(row: Host, edge: np.uint64) -> None:
    """Into a sorted row, which keeps its smallest edges, and one for each id."""
    if edge < row[len(row) - 1]:
        old = _edge_with_id(row, edge)
        if edge < old:
            replace(row, edge, old)


@emitted(types.int64)
def _count_below(e: Emitter, row: Buffer, count: Value, edge: Value) -> Value:
    """Among a row's first whole vectors, taking edges as signed."""
    total, limit = e.variable(_EDGES(None)), e.splat(edge, _STEP)
    with e.loop(0, count, _STEP) as at:
        below = e.ir.icmp_signed("<", e.load(e.address(row, at), _EDGES), limit)
        e.ir.store(e.ir.sub(e.ir.load(total), e.ir.sext(below, _EDGES)), total)
    return e.call(f"llvm.vector.reduce.add.v{_STEP}i64", I64, e.ir.load(total))


@helper
def sort(row: Host, count: int, spare: Host) -> None:
    """The first few edges, which differ, each go straight to their rank."""
    for slot in range((count + LINE - 1) // LINE * LINE):
        spare[slot] = row[slot] ^ _SIGN
    for edge in spare[:count]:
        row[np.uint64(_count_below(spare, count, edge))] = edge ^ _SIGN


@helper
def sink(row: Host, slot: int, edge: np.uint64) -> np.int64:
    """Puts an edge in its place among the sorted ones before `slot`, and returns that place."""
    at, one = np.uint64(slot), np.uint64(1)  # unsigned, so that no index is checked for wrapping
    while at > 0 and edge < row[at - one]:
        row[at] = row[at - one]
        at -= one
    row[at] = edge
    return np.int64(at)
