"""Squared distances between points, whose rows are whole cache lines."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir
from numba.core import types

from .emit import BYTES, FLOATS, I1, I32, I64, INTS, SHORTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES
from .strips import SIGNS


@emitted()
def start_gap(e: Emitter, sums: Buffer, slot: Value, values: Buffer, *rows: Value) -> None:
    """Writes a vector to `sums[slot]`, whose lanes add up to two rows' squared distance."""
    e.store(e.address(sums, slot), _lane_sums(e, values, *rows))


@emitted(types.uint64)
def finish_gaps(e: Emitter, sums: Buffer, values: Buffer, limit: Value) -> Value:
    """Adds up all slots at once, into the float32 costs `sums[0]`.

    It returns a bit for each cost that is no more than `limit`, which is a cost's bits.
    """
    add, kind, width = (e.ir.fadd, FLOATS, LANES) if values.is_float else (e.ir.add, INTS, LANES)
    parts = [e.load(e.address(sums, slot), kind) for slot in range(LANES)]
    while width := width // 2:
        sides = [[i for i in range(2 * LANES) if i & width == side] for side in (0, width)]
        pairs = zip(parts[0::2], parts[1::2], strict=True)
        parts = [add(*(e.shuffle(a, b, lanes) for lanes in sides)) for a, b in pairs]
    costs = e.ir.bitcast(parts[0] if values.is_float else e.ir.uitofp(parts[0], FLOATS), INTS)
    e.store(sums.data, costs)
    within = e.ir.icmp_unsigned("<=", costs, e.splat(e.ir.trunc(limit, I32)))
    return e.ir.zext(e.ir.bitcast(within, ir.IntType(LANES)), I64)


def _lane_sums(e: Emitter, values: Buffer, *rows: Value) -> Value:
    if values.is_float:
        total = e.variable(FLOATS(None))
        with _each_line(e, values, *rows) as pairs:
            for a, b in pairs:
                e.ir.store(e.fma(gap := e.ir.fsub(a, b), gap, e.ir.load(total)), total)
        return e.ir.load(total)
    if ISA.product == "vpdpbusd":
        return _by_byte_products(e, values, *rows)
    total, exact = e.variable(INTS(None)), I1(0)
    if ISA.name.startswith("avx"):
        exact = _in_halves(e, total, values, *rows)
    with e.ir.if_then(e.ir.not_(exact), likely=False):
        e.ir.store(INTS(None), total)
        with _each_line(e, values, *rows) as pairs:
            for a, b in pairs:
                for gap in _split(e, e.ir.sub(*(e.lanewise(f, a, b) for f in ("smax", "smin")))):
                    e.ir.store(e.add_shorts(e.ir.load(total), gap, gap), total)
    return e.ir.load(total)


@contextmanager
def _each_line(e: Emitter, values: Buffer, *rows: Value) -> Iterator[list[list[Value]]]:
    kind, step = (FLOATS, 16) if values.is_float else (BYTES, 64)
    starts = [e.address(values, row) for row in rows]
    with e.loop(0, values.shape[1], step) as line:
        yield [
            [e.load(e.offset(start, e.add(line, at)), kind) for start in starts]
            for at in range(0, step, kind.count)
        ]


def _split(e: Emitter, vector: Value) -> list[Value]:
    """Its even and its odd values, unsigned and twice as wide."""
    kind, bits = (SHORTS, 8) if vector.type == BYTES else (INTS, 16)
    wide = e.ir.bitcast(vector, kind)
    return [
        e.ir.and_(wide, kind([2**bits - 1] * kind.count)),
        e.ir.lshr(wide, kind([bits] * kind.count)),
    ]


def _by_byte_products(e: Emitter, values: Buffer, *rows: Value) -> Value:
    """One factor is signed, so g * g is taken as g * (g - 128) - g * -128."""
    shifted, shifts = (e.variable(INTS(None)) for _ in range(2))
    with _each_line(e, values, *rows) as pairs:
        for a, b in pairs:
            gap = e.ir.bitcast(e.ir.sub(e.lanewise("smax", a, b), e.lanewise("smin", a, b)), INTS)
            for total, signed in ((shifted, e.ir.xor(gap, SIGNS)), (shifts, SIGNS)):
                e.ir.store(e.add_bytes(e.ir.load(total), gap, signed), total)
    return e.ir.sub(e.ir.load(shifted), e.ir.load(shifts))


def _in_halves(e: Emitter, total: Value, values: Buffer, *rows: Value) -> Value:
    """Half the work, in 16-bit sums. It returns whether nothing saturated, as is usual."""
    sums, signs = e.variable(SHORTS(None)), e.variable(BYTES(None))
    with _each_line(e, values, *rows) as pairs:
        for a, b in pairs:
            gap = e.ir.sub(e.lanewise("smax", a, b), e.lanewise("smin", a, b))
            squares = e.ir.bitcast(e.add_bytes_in_halves(INTS(None), gap, gap), SHORTS)
            e.ir.store(e.lanewise("uadd.sat", e.ir.load(sums), squares), sums)
            e.ir.store(e.ir.or_(e.ir.load(signs), gap), signs)
    e.ir.store(e.ir.add(*_split(e, e.ir.load(sums))), total)
    full = e.ir.sext(e.ir.icmp_signed("==", e.ir.load(sums), SHORTS([-1] * 2 * LANES)), SHORTS)
    lost = e.ir.icmp_signed("<", e.ir.or_(e.ir.load(signs), e.ir.bitcast(full, BYTES)), BYTES(None))
    return e.ir.not_(e.call(f"llvm.vector.reduce.or.v{4 * LANES}i1", I1, lost))
