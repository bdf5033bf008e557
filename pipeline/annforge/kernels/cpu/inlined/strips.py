"""The layout that products are made from: a vector lane for each point.

`strips[s, w, lane]` is 32-bit word w of point s * LANES + lane: one float, or four 8-bit values.
Where the processor has no exact product of bytes, those words are followed by two more for each,
with the values widened to 16 bits.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

from ...arrays import Host
from .emit import FLOATS, I1, I32, I64, INTS, SHORTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES

SIGNS = INTS([-0x7F7F7F80] * LANES)  # 0x80 in every byte: it makes a query's values unsigned
# Products of *short* points add up in 16 bits, which is twice as quick as widening them. These are
# the most that two neighbouring values' squares may add up to, and those of every other such pair.
SHORT_PAIR, SHORT_HALF = 12_500, 2**15 - 1
_CHAINS = 4


class Packed(NamedTuple):
    strips: Host
    copies: Host  # the same bytes as the other factor: plus 128, or for AMX not transposed
    products: Host  # from AMX, by panel of these points and by target
    norms: Host
    shifts: Host  # what undoes adding 128, for each target
    weights: Host
    short: Host  # for each strip
    first_word: int
    stop_word: int


def word_type(packed: Any) -> Value:
    return FLOATS if packed.strips.is_float else INTS


def uses_amx(packed: Any) -> bool:
    return ISA.amx and not packed.strips.is_float


def widened_words(e: Emitter, packed: Any) -> tuple[Value, Value]:
    first = e.ir.udiv(packed.strips.shape[1], I64(3))
    return first, e.add(first, packed.stop_word, packed.stop_word)


def wrapped(e: Emitter, scratch: Buffer, axis: int, index: Value) -> Value:
    """Scratch whose length is a power of 2 holds what was written last."""
    return e.ir.and_(index, e.add(scratch.shape[axis], -1))


def copy_of(e: Emitter, packed: Any, strip: Value) -> Value:
    return e.address(packed.copies, wrapped(e, packed.copies, 0, strip))


def transposed(e: Emitter, block: list[Value]) -> list[Value]:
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
def transpose(
    e: Emitter, values: Buffer, ids: Buffer, first: Value, into: Any, strip: Value
) -> None:
    """Fill one strip with rows of `values[ids[first:]]`; the last id stands in for missing ones."""
    last = e.add(ids.shape[0], -1)
    rows = []
    for lane in range(LANES):
        at = e.call("llvm.smin.i64", I64, e.add(first, lane), last)
        row = e.address(values, e.ir.sext(e.load(e.address(ids, at), I32), I64))
        rows.append(e.ir.bitcast(row, I32.as_pointer()))
    with e.loop(0, into.stop_word, LANES) as word:
        block = [e.load(e.offset(row, word), INTS) for row in rows]
        out = e.address(into.strips, strip, word)
        for i, vector in enumerate(transposed(e, block)):
            e.store(e.offset(out, i * LANES), vector)
        if uses_amx(into):
            out = e.offset(copy_of(e, into, strip), e.ir.mul(word, I64(LANES)))
            for i, vector in enumerate(block):
                e.store(e.offset(out, i * LANES), vector)


@emitted()
def measure(e: Emitter, packed: Any, strip: Value) -> None:
    """All else that a product needs of one strip."""
    first = e.ir.mul(strip, I64(LANES))
    if packed.strips.is_float:
        norm = _sum_over_words(e, packed, strip, lambda total, word: e.fma(word, word, total))
    else:
        norm = e.ir.sitofp(_byte_norms(e, packed, strip), FLOATS)
    e.store(e.address(packed.norms, first), norm)


def _sum_over_words(e: Emitter, packed: Any, strip: Value, add: Any) -> Value:
    total = e.variable(word_type(packed)(None))
    with e.loop(packed.first_word, packed.stop_word) as at:
        word = e.load(e.address(packed.strips, strip, at), word_type(packed))
        e.ir.store(add(e.ir.load(total), word), total)
    return e.ir.load(total)


def _byte_norms(e: Emitter, packed: Any, strip: Value) -> Value:
    if ISA.widens:
        return _widen(e, packed, strip)
    if ISA.product == "sdot":
        return _sum_over_words(e, packed, strip, lambda total, w: e.add_bytes(total, w, w))
    # A sum must wait for the one before it, so there are several. The last words are padding.
    sums, squares = ([e.variable(INTS(None)) for _ in range(_CHAINS)] for _ in range(2))
    signed, copy = e.address(packed.strips, strip), copy_of(e, packed, strip)
    with e.loop(0, packed.stop_word, _CHAINS) as first:
        for chain, totals in enumerate(zip(sums, squares, strict=True)):
            at = e.ir.mul(e.add(first, chain), I64(LANES))
            word = e.load(e.offset(signed, at), INTS)
            unsigned = e.ir.xor(word, SIGNS)
            if not ISA.amx:
                e.store(e.offset(copy, at), unsigned)
            for total, factor in zip(totals, (SIGNS, unsigned), strict=True):
                e.ir.store(e.add_bytes(e.ir.load(total), factor, word), total)
    shift, square = (reduce(e.ir.add, map(e.ir.load, each)) for each in (sums, squares))
    if not ISA.amx:
        e.store(e.address(packed.shifts, e.ir.mul(strip, I64(LANES))), e.ir.neg(shift))
    return e.ir.sub(square, shift)


def _widen(e: Emitter, packed: Any, strip: Value) -> Value:
    """Also finds whether the strip is short. It returns the squared norms."""
    norm, eight = e.variable(INTS(None)), SHORTS([8] * 2 * LANES)
    halves, most, sums = (e.variable(SHORTS(None)) for _ in range(3))
    copy = copy_of(e, packed, strip)
    with e.loop(0, packed.stop_word) as at:
        word = e.load(e.address(packed.strips, strip, at), SHORTS)
        e.store(e.offset(copy, e.ir.mul(at, I64(LANES))), e.ir.xor(e.ir.bitcast(word, INTS), SIGNS))
        out = e.address(packed.strips, strip, e.add(widened_words(e, packed)[0], at, at))
        even, odd = e.ir.ashr(e.ir.shl(word, eight), eight), e.ir.ashr(word, eight)
        for number, values in enumerate((even, odd)):
            e.store(e.offset(out, number * LANES), values)
            e.ir.store(e.add_shorts(e.ir.load(norm), values, values), norm)
        pair = e.ir.add(e.ir.mul(even, even), e.ir.mul(odd, odd))
        e.ir.store(e.lanewise("uadd.sat", e.ir.load(halves), pair), halves)
        e.ir.store(e.lanewise("umax", e.ir.load(most), pair), most)
        e.ir.store(e.ir.sub(e.ir.load(sums), e.ir.add(even, odd)), sums)
    within = [
        e.ir.icmp_unsigned("<=", e.ir.load(found), SHORTS([limit] * 2 * LANES))
        for found, limit in ((halves, SHORT_HALF), (most, SHORT_PAIR))
    ]
    short = e.call(f"llvm.vector.reduce.and.v{2 * LANES}i1", I1, e.ir.and_(*within))
    e.store(e.address(packed.short, strip), e.ir.zext(short, I32))
    shift = e.ir.mul(e.ir.load(sums), SHORTS([128] * 2 * LANES))
    e.store(e.address(packed.shifts, e.ir.mul(strip, I64(LANES))), shift)
    return e.ir.load(norm)
