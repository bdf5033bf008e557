"""Inner loops over codewords, which are too narrow for the general tiles."""

from __future__ import annotations

from functools import partial, reduce

from llvmlite import ir

from .emit import F32, FLOATS, I32, I64, INTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES
from .selection import with_tag

_MOST_CODEWORDS = 256


@emitted()
def nearest_word(
    e: Emitter,
    best: Buffer,
    strips: Buffer,
    norms: Buffer,
    scaled: Buffer,
    word_norms: Buffer,
    low: Value,
    high: Value,
) -> None:
    """As `selection.select` with one slot. `scaled[column, codeword]` is -2 times the codebook."""
    own = [e.load(e.address(norms, s * LANES), FLOATS) for s in range(ISA.strips)]
    least = [e.variable(INTS([2**31 - 1] * LANES)) for _ in own]
    with e.loop(0, word_norms.shape[0], ISA.rows) as first:
        words = [e.add(first, r) for r in range(ISA.rows)]
        starts = [e.splat(e.load(e.address(word_norms, word), F32)) for word in words]
        sums = [[e.variable(e.ir.fadd(norm, start)) for start in starts] for norm in own]
        with e.loop(low, high) as column:
            sides = [e.load(e.address(strips, s, column), FLOATS) for s in range(ISA.strips)]
            values = e.address(scaled, column, first)
            for r in range(ISA.rows):
                value = e.splat(e.load(e.offset(values, r), F32))
                for side, totals in zip(sides, sums, strict=True):
                    e.ir.store(e.fma(side, value, e.ir.load(totals[r])), totals[r])
        for held, totals in zip(least, sums, strict=True):
            tagged = (
                with_tag(e, e.ir.load(total), INTS([r] * LANES), _MOST_CODEWORDS)
                for r, total in enumerate(totals)
            )
            lowest = reduce(partial(e.lanewise, "smin"), tagged)
            lowest = e.ir.or_(lowest, e.splat(e.ir.trunc(first, I32)))
            e.ir.store(e.lanewise("smin", e.ir.load(held), lowest), held)
    for s, held in enumerate(least):
        e.store(e.address(best, 0, s * LANES), e.ir.load(held))


@emitted()
def copy_floats(
    e: Emitter, out: Buffer, at: Value, table: Buffer, row: Value, column: Value, count: Value
) -> None:
    """A few floats, for which a general loop would spend most of its time setting up."""
    source, target = e.address(table, row, column), e.address(out, at)
    fours = e.ir.and_(count, I64(-4))
    with e.ir.if_else(e.ir.icmp_signed("==", count, I64(4))) as (usual, other):
        with usual:
            e.store(target, e.load(source, ir.VectorType(F32, 4)))
        with other:
            for start, stop, step in ((0, fours, 4), (fours, count, 1)):
                with e.loop(start, stop, step) as j:
                    e.store(
                        e.offset(target, j), e.load(e.offset(source, j), ir.VectorType(F32, step))
                    )
