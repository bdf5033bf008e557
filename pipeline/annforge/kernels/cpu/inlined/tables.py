"""Lookup tables of a cost for each subspace and codeword, and sums of their entries."""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba.core import types

from ...arrays import LEAST_MAGNITUDE, Host
from ..jit import helper
from .emit import BYTES, F32, I8, I32, I64, SHORTS, Buffer, Emitter, Value, emitted
from .isa import LANES

BLOCK = 4 * LANES  # entries whose 4-bit codes are looked up by one instruction
MOST_PAIRS = 128  # of subspaces, whose bytes add up within 16 bits
_SIXTEEN = ir.VectorType(F32, 16)


@emitted()
def fill_sixteens(
    e: Emitter, table: Buffer, book: Buffer, query: Buffer, squares: Value, factor: Value
) -> None:
    """For 16 codewords r: `factor` times q.r, or with `squares` the squared distances."""
    width = e.ir.sdiv(query.shape[0], table.shape[0])
    factor, squares = e.ir.sitofp(factor, F32), e.ir.icmp_signed("!=", squares, I64(0))
    total = e.variable(_SIXTEEN(None))
    with e.loop(0, table.shape[0]) as s:
        e.ir.store(_SIXTEEN(None), total)
        with e.loop(first := e.ir.mul(s, width), e.add(first, width)) as j:
            value, words = e.load(e.address(query, j), F32), e.load(e.address(book, j), _SIXTEEN)
            gaps = e.ir.fsub(e.splat(value, 16), words)
            scaled = e.splat(e.ir.fmul(value, factor), 16)
            terms = e.ir.fmul(*(e.ir.select(squares, gaps, each) for each in (scaled, words)))
            e.ir.store(e.ir.fadd(e.ir.load(total), terms), total)
        e.store(e.address(table, s), e.ir.load(total))


@emitted(types.float32)
def largest_magnitude(e: Emitter, table: Buffer) -> Value:
    """Of at least 16 values. Without their signs, floats are in the order of their bits."""
    words, last = ir.VectorType(I32, 16), e.add(e.ir.mul(*table.shape), -16)
    most = e.variable(words(None))
    with e.loop(0, e.add(last, 16), 16) as at:
        bits = e.load(e.offset(table.data, e.call("llvm.smin.i64", I64, at, last)), words)
        bits = e.ir.and_(bits, words([2**31 - 1] * 16))
        e.ir.store(e.lanewise("smax", e.ir.load(most), bits), most)
    return e.ir.bitcast(e.call("llvm.vector.reduce.smax.v16i32", I32, e.ir.load(most)), F32)


@helper
def round_table(table: Host, flat: Host, levels: int) -> None:
    """`flat` is the same values."""
    largest = max(largest_magnitude(table), LEAST_MAGNITUDE)
    factor, step = np.float32(levels) / largest, largest / np.float32(levels)
    for i in range(len(flat)):
        flat[i] = np.rint(flat[i] * factor) * step


@emitted()
def add_nibbles(
    e: Emitter, table: Buffer, block: Buffer, first: Value, stop: Value, sums: Buffer
) -> None:
    """Adds the bytes of `table` that some pairs of subspaces of an interleaved block name.

    Two bytes add up as one 16-bit value. The upper ones also add up alone, and are taken off.
    """
    fifteen, eight = BYTES([15] * BLOCK), SHORTS([8] * (BLOCK // 2))
    both, upper = e.variable(SHORTS(None)), e.variable(SHORTS(None))
    with e.loop(first, stop) as pair:
        codes = e.load(e.address(block, pair), BYTES)
        nibbles = e.ir.and_(codes, fifteen), e.ir.lshr(codes, BYTES([4] * BLOCK))
        for half, picks in enumerate(nibbles):
            costs = e.load(e.address(table, e.add(pair, pair, half)), ir.VectorType(I8, 16))
            found = e.ir.bitcast(_looked_up(e, costs, picks), SHORTS)
            e.ir.store(e.ir.add(e.ir.load(both), found), both)
            e.ir.store(e.ir.add(e.ir.load(upper), e.ir.lshr(found, eight)), upper)
    lower = e.ir.sub(e.ir.load(both), e.ir.shl(e.ir.load(upper), eight))
    wide = ir.VectorType(I32, BLOCK // 2)
    for half, values in enumerate((lower, e.ir.load(upper))):
        place = e.address(sums, half * BLOCK // 2)
        e.store(place, e.ir.add(e.load(place, wide), e.ir.zext(values, wide)))


def _looked_up(e: Emitter, costs: Value, picks: Value) -> Value:
    if LANES > 4:
        name = "llvm.x86.avx512.pshuf.b.512" if LANES == 16 else "llvm.x86.avx2.pshuf.b"
        return e.call(name, BYTES, e.shuffle(costs, costs, [*range(16)] * (BLOCK // 16)), picks)
    found = BYTES(None)
    for lane in map(I32, range(BLOCK)):  # LLVM makes one instruction of this, where there is one
        pick = e.ir.extract_element(picks, lane)
        found = e.ir.insert_element(found, e.ir.extract_element(costs, pick), lane)
    return found
