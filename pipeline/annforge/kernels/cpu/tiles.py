"""The inner loops: distances from a panel of queries to many targets, held in registers.

Both sides are laid out in *strips*: `strips[s, w, lane]` is 32-bit word w of point
s * LANES + lane. A word is one float, or several 8-bit values. With a lane per query, a
running top-k is a chain of minima and maxima, with no branch.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir
from numba.core import types

from .emit import F32, FLOATS, I8, I16, I32, I64, INTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL

# `select` keeps a target's position in the low bits of its float32 cost, so one call takes this
# many targets, and costs keep 13 bits of precision.
TARGETS = 1024
_SIGNS = INTS([-0x7F7F7F80] * LANES)  # 0x80 in every byte


def _needs_unsigned(strips: Buffer) -> bool:
    return ISA.product == "vpdpbusd" and not strips.is_float


def _word_type(strips: Buffer) -> Value:
    return FLOATS if strips.is_float else INTS


def _transposed(e: Emitter, block: list[Value]) -> list[Value]:
    """Interleaves within 128 bits, which is cheap, and then swaps ever larger squares."""
    low = [i // 4 * 4 + i % 4 // 2 + i % 2 * LANES for i in range(LANES)]
    for _ in range(2):
        pairs = [(block[i], block[i + 2]) for i in range(LANES) if i % 4 < 2]
        block = [e.shuffle(a, b, [i + h for i in low]) for a, b in pairs for h in (0, 2)]
    for side in (side for side in (4, 8) if side < LANES):
        low = [i + (LANES - side) * bool(i & side) for i in range(LANES)]
        block = [
            e.shuffle(block[r & ~side], block[r | side], [i + (r & side) for i in low])
            for r in range(LANES)
        ]
    return block


@emitted()
def transpose(e: Emitter, values: Buffer, ids: Buffer, strips: Buffer, strip: Value) -> None:
    """Fill one strip with its rows of `values[ids]`; the last id stands in for missing ones."""
    last = e.add(ids.shape[0], -1)
    rows = []
    for lane in range(LANES):
        at = e.call("llvm.smin.i64", I64, e.add(e.ir.mul(strip, I64(LANES)), lane), last)
        rows.append(e.address(values, e.ir.sext(e.load(e.address(ids, at), I32), I64)))
    per_word = 1 if strips.is_float else ISA.values_per_word
    with e.loop(0, strips.shape[1], LANES) as word:
        starts = [e.offset(row, e.ir.mul(word, I64(per_word))) for row in rows]
        if per_word == 2:
            narrow, wide = (ir.VectorType(kind, 2 * LANES) for kind in (I8, I16))
            block = [e.ir.bitcast(e.ir.sext(e.load(at, narrow), wide), INTS) for at in starts]
        else:
            block = [e.load(at, INTS) for at in starts]
        out = e.address(strips, strip, word)
        for i, vector in enumerate(_transposed(e, block)):
            e.store(e.offset(out, i * LANES), vector)


@emitted()
def measure(
    e: Emitter,
    strips: Buffer,
    strip: Value,
    first_word: Value,
    stop_word: Value,
    norms: Buffer,
    shifts: Buffer,
) -> None:
    """One strip's squared norms, and the shifts that undo reading a query as unsigned."""
    kind = _word_type(strips)
    squares, shift = e.variable(kind(None)), e.variable(INTS(None))
    with e.loop(first_word, stop_word) as word:
        signed = other = e.load(e.address(strips, strip, word), kind)
        if _needs_unsigned(strips):
            other = e.ir.xor(signed, _SIGNS)
            e.ir.store(e.multiply_add(e.ir.load(shift), _SIGNS, signed), shift)
        e.ir.store(e.multiply_add(e.ir.load(squares), other, signed), squares)
    norm, undo = e.ir.load(squares), e.ir.neg(e.ir.load(shift))
    if not strips.is_float:
        norm = e.ir.sitofp(e.ir.add(norm, undo), FLOATS)
    first = e.ir.mul(strip, I64(LANES))
    e.store(e.address(norms, first), norm)
    e.store(e.address(shifts, first), undo)


@contextmanager
def _each_tile(
    e: Emitter,
    queries: Buffer,
    query_norms: Buffer,
    spare: Buffer,
    panel: Value,
    targets: Buffer,
    target_norms: Buffer,
    shifts: Buffer,
    weights: Buffer,
    count: Value,
    first_word: Value,
    stop_word: Value,
) -> Iterator[tuple[Value, list[list[Value]]]]:
    """Loop over tiles, giving the first target and `costs[strip][row]` of each.

    cost = weight * (query norm - 2 * product) + target norm: with weight 1, a squared distance.
    """
    kind, first_strip = _word_type(queries), e.ir.mul(panel, I64(ISA.strips))
    sides = [e.address(queries, e.add(first_strip, s)) for s in range(ISA.strips)]
    if _needs_unsigned(queries):
        for s, side in enumerate(sides):
            sides[s] = e.address(spare, s)
            with e.loop(first_word, stop_word) as word:
                at = e.ir.mul(word, I64(LANES))
                e.store(e.offset(sides[s], at), e.ir.xor(e.load(e.offset(side, at), INTS), _SIGNS))
    own_norms = e.address(query_norms, e.ir.mul(first_strip, I64(LANES)))

    def of_target(values: Buffer, target: Value, scalar: Value) -> Value:
        return e.splat(e.load(e.address(values, target), scalar))

    with e.loop(0, count, ISA.rows) as first:
        rows = [e.add(first, r) for r in range(ISA.rows)]
        starts = [kind(None) if queries.is_float else of_target(shifts, r, I32) for r in rows]
        sums = [[e.variable(start) for start in starts] for _ in sides]
        base = e.address(targets, e.ir.udiv(first, I64(LANES)), 0, e.ir.urem(first, I64(LANES)))
        with e.loop(first_word, stop_word) as word:
            at = e.ir.mul(word, I64(LANES))
            words = [e.load(e.offset(side, at), kind) for side in sides]
            for r in range(ISA.rows):
                target = e.splat(e.load(e.offset(base, e.add(at, r)), kind.element))
                for query, totals in zip(words, sums, strict=True):
                    e.ir.store(e.multiply_add(e.ir.load(totals[r]), query, target), totals[r])

        def cost(strip: int, target: Value, total: Value) -> Value:
            product = total if queries.is_float else e.ir.sitofp(total, FLOATS)
            norm = e.load(e.offset(own_norms, strip * LANES), FLOATS)
            partial = e.fma(product, FLOATS([-2.0] * LANES), norm)
            weight = of_target(weights, target, F32)
            return e.fma(partial, weight, of_target(target_norms, target, F32))

        yield (
            first,
            [
                [cost(s, row, e.ir.load(total)) for row, total in zip(rows, totals, strict=True)]
                for s, totals in enumerate(sums)
            ],
        )


def _keep_lowest(e: Emitter, best: Buffer, strip: int, costs: list[Value], first: Value) -> None:
    """Tags the costs from `first` on, and sinks them into each lane's sorted slots."""
    tags = (e.splat(e.ir.trunc(e.add(first, r), I32)) for r in range(len(costs)))
    waiting = [e.variable(e.ir.or_(cost, tag)) for cost, tag in zip(costs, tags, strict=True)]
    with e.loop(0, best.shape[0]) as slot:
        at = e.address(best, slot, strip * LANES)
        held = e.load(at, INTS)
        for variable in waiting:
            new = e.ir.load(variable)
            e.ir.store(e.call(f"llvm.smax.v{LANES}i32", INTS, held, new), variable)
            held = e.call(f"llvm.smin.v{LANES}i32", INTS, held, new)
        e.store(at, held)


def _select(e: Emitter, best: Buffer, table: Buffer | None, *operands: Value) -> None:
    with e.loop(0, e.ir.mul(best.shape[0], best.shape[1]), LANES) as at:
        e.store(e.offset(best.data, at), INTS([2**31 - 1] * LANES))
    with _each_tile(e, *operands) as (first, costs):
        for s, strip in enumerate(costs):
            bits = [e.ir.and_(e.ir.bitcast(c, INTS), INTS([-TARGETS] * LANES)) for c in strip]
            if table:
                for r, cost in enumerate(bits):
                    e.store(e.address(table, e.add(first, r), s * LANES), cost)
            _keep_lowest(e, best, s, bits, first)


@emitted()
def select(e: Emitter, best: Buffer, *operands: Value) -> None:
    """Write each query's lowest costs, tagged with their targets, to int32 `best[slot, query]`."""
    _select(e, best, None, *operands)


@emitted()
def select_and_keep(e: Emitter, best: Buffer, table: Buffer, *operands: Value) -> None:
    """The same, and every cost goes to int32 `table[target, query]`."""
    _select(e, best, table, *operands)


@emitted()
def select_back(e: Emitter, best: Buffer, table: Buffer, panel: Value, first: Value) -> None:
    """Offer a kept table's queries, numbered from `first`, to one panel of its targets."""
    for s in range(ISA.strips):
        target = e.add(e.ir.mul(panel, I64(PANEL)), s * LANES)
        with e.loop(0, PANEL, LANES) as query:
            block = [e.load(e.address(table, e.add(target, r), query), INTS) for r in range(LANES)]
            _keep_lowest(e, best, s, _transposed(e, block), e.add(first, query))


@emitted()
def tabulate(e: Emitter, table: Buffer, column: Value, *operands: Value) -> None:
    """Write every cost to float32 `table[target, column + query]`."""
    with _each_tile(e, *operands) as (first, costs):
        for s, strip in enumerate(costs):
            for r, cost in enumerate(strip):
                e.store(e.address(table, e.add(first, r), e.add(column, s * LANES)), cost)


@emitted()
def prefetch(e: Emitter, values: Buffer, row: Value) -> None:
    """Start loading a row of a matrix."""
    start, stop = (e.ir.ptrtoint(e.address(values, r), I64) for r in (row, e.add(row, 1)))
    with e.loop(start, stop, 64) as line:
        pointer = e.ir.inttoptr(line, I8.as_pointer())
        e.call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))


@emitted(types.float32)
def as_float(e: Emitter, bits: Value) -> Value:
    return e.ir.bitcast(e.ir.trunc(bits, I32), F32)
