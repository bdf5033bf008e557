"""One node's list of packed edges: searching it, and keeping it in order."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba.core import types

from ...arrays import NO_EDGE, Host
from ..jit import helper
from .emit import I8, I16, I32, I64, Buffer, Emitter, Value, emitted
from .isa import LANES

ID = np.uint64(2**32 - 1)
_STEP = LANES // 2  # edges in a vector
_EDGES = ir.VectorType(I64, _STEP)
LINE = 8  # edges; rows are a multiple of this
_SIGN = np.uint64(2**63)


@emitted(types.uint64)
def absent(e: Emitter, row: Buffer, count: Value, edges: Buffer, first: Value) -> Value:
    """A bit for each of a line of edges, if it beats a row's last and its id is not there.

    All after the row's first `count` edges are NO_EDGE.
    """
    words, half = ir.VectorType(I32, 2 * LINE), ir.VectorType(I32, LINE)
    new = e.load(e.address(edges, first), words)  # an id, a cost, an id...
    pairs = [e.shuffle(new, new, [at, at + 2] * LINE) for at in range(0, 2 * LINE, 4)]
    least = [e.variable(words([-1] * 2 * LINE)) for _ in pairs]  # of the differences from each
    with e.loop(0, count, LINE) as line:
        held = e.load(e.address(row, line), words)
        twice = e.shuffle(held, held, [lane & ~1 for lane in range(2 * LINE)])
        for pair, own in zip(pairs, least, strict=True):
            e.ir.store(e.lanewise("umin", e.ir.load(own), e.ir.xor(twice, pair)), own)

    def fold(a: Value, b: Value) -> Value:
        """It halves the lanes that an edge has."""
        sides = ([lane for lane in range(4 * LINE) if lane & 2 == side] for side in (0, 2))
        return e.lanewise("umin", *(e.shuffle(a, b, lanes) for lanes in sides))

    a, b, c, d = map(e.ir.load, least)
    folded = fold(*[fold(fold(a, b), fold(c, d))] * 2)
    last = e.splat(e.load(e.address(row, e.add(row.shape[0], -1)), I64), LINE)
    better = e.ir.icmp_unsigned("<", e.load(e.address(edges, first), last.type), last)
    lacking = e.ir.icmp_unsigned("!=", e.shuffle(folded, folded, range(LINE)), half(None))
    return e.ir.zext(e.ir.bitcast(e.ir.and_(better, lacking), I8), I64)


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


@helper
def append(row: Host, size: int, edge: np.uint64, spare: Host) -> np.uint64:
    """Adds a new id, and returns the row's size. A full row is sorted, and keeps its smallest."""
    used, width = np.uint64(size), np.uint64(len(row))
    if used < width:
        row[used], used = edge, used + np.uint64(1)
        if used == width:
            sort(row, len(row), spare)
    elif edge < row[len(row) - 1]:
        replace(row, edge, NO_EDGE)
    return used


@emitted(types.uint64)
def lock(e: Emitter, sizes: Buffer, node: Value) -> Value:
    """Waits until no other thread has a node's list, and returns its uint16 size."""
    address, busy = e.address(sizes, node), I16(-1)
    trying, done = (e.ir.append_basic_block(name) for name in ("trying", "done"))
    e.ir.branch(trying)
    e.ir.position_at_end(trying)
    size = e.ir.atomic_rmw("xchg", address, busy, "acquire")
    e.ir.cbranch(e.ir.icmp_unsigned("==", size, busy), trying, done)
    e.ir.position_at_end(done)
    return e.ir.zext(size, I64)


@emitted()
def unlock(e: Emitter, sizes: Buffer, node: Value, size: Value) -> None:
    e.ir.store_atomic(e.ir.trunc(size, I16), e.address(sizes, node), "release", 2)
