"""Products of bytes on Intel's matrix unit, AMX: a panel of targets by a panel of queries.

One instruction multiplies 16 words of 16 targets by those of a strip of queries. The sums go
through `Packed.products`, from where the vector code takes them. On other processors, and for
floats, the functions that kernels call do nothing.
"""

from __future__ import annotations

from itertools import product
from typing import Any

from llvmlite import ir

from .emit import I8, I64, INTS, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL
from .strips import copy_of, uses_amx, wrapped

_SUMS, _TARGETS, _QUERIES = ((0, 1), (2, 3)), (4, 5), (6, 7)  # the unit's registers
_PAIRS = list(product(range(2), repeat=2))  # of a strip of targets and a strip of queries
_ROW_BYTES = 4 * LANES
# Palette 1, and then each register's bytes in a row, and its rows.
_SHAPES = [1, *[0] * 15, *[_ROW_BYTES, 0] * 8, *[0] * 16, *[LANES] * 8, *[0] * 8]


def instruction(e: Emitter, name: str, *operands: Value | int) -> None:
    """An integer names a register."""
    e.call(f"llvm.x86.{name}", ir.VoidType(), *(I8(o) if type(o) is int else o for o in operands))


def _bytes_at(e: Emitter, address: Value) -> Value:
    return e.ir.bitcast(address, I8.as_pointer())


@emitted()
def acquire(e: Emitter, packed: Any) -> None:
    """Before a kernel's first product."""
    if uses_amx(packed):
        instruction(e, "ldtilecfg", _bytes_at(e, e.variable(ir.ArrayType(I8, 64)(_SHAPES))))


@emitted()
def release(e: Emitter, packed: Any) -> None:
    """After its last, so that switching threads need not save the registers."""
    if uses_amx(packed):
        instruction(e, "tilerelease")


def multiply(e: Emitter, queries: Any, panel: Value, targets: Any, first: Value) -> None:
    """A panel of queries by the targets from `first`, which starts a panel too."""
    asking, among = e.ir.mul(panel, I64(ISA.strips)), e.ir.udiv(first, I64(LANES))
    sides = {}
    for s in range(ISA.strips):
        sides[_TARGETS[s]] = copy_of(e, targets, e.add(among, s))
        sides[_QUERIES[s]] = e.address(queries.strips, e.add(asking, s))
    for t, q in _PAIRS:
        instruction(e, "tilezero", _SUMS[t][q])
    with e.loop(0, e.ir.mul(queries.stop_word, I64(LANES)), LANES * LANES) as at:
        waiting = dict(sides)
        for t, q in _PAIRS:
            for register in (each for each in (_TARGETS[t], _QUERIES[q]) if each in waiting):
                words = _bytes_at(e, e.offset(waiting.pop(register), at))
                # Targets are read once, and the hint keeps them from evicting the queries.
                load = "tileloaddt164" if register in _TARGETS else "tileloadd64"
                instruction(e, load, register, words, I64(_ROW_BYTES))
            instruction(e, "tdpbssd", _SUMS[t][q], _TARGETS[t], _QUERIES[q])
    for t, q in _PAIRS:
        sums = _bytes_at(e, _sums_of(e, queries, panel, e.add(first, t * LANES), q))
        instruction(e, "tilestored64", _SUMS[t][q], sums, I64(4 * PANEL))


@emitted()
def multiply_earlier(e: Emitter, points: Any, panel: Value) -> None:
    """For `tabulate_few`: a panel of revisited points, by itself and by all before it."""
    if uses_amx(points):
        with e.loop(0, e.ir.mul(e.add(panel, 1), I64(PANEL)), PANEL) as first:
            multiply(e, points, panel, points, first)


def products(
    e: Emitter, queries: Any, panel: Value, chosen: list[Value], in_a_row: bool
) -> list[list[Value]]:
    """What `multiply` has left for some targets, by strip."""
    places = [
        _sums_of(e, queries, panel, target, 0) for target in chosen[: 1 if in_a_row else None]
    ]
    places += [e.offset(places[0], r * PANEL) for r in range(len(places), len(chosen))]
    return [[e.load(e.offset(at, s * LANES), INTS) for at in places] for s in range(ISA.strips)]


def _sums_of(e: Emitter, queries: Any, panel: Value, target: Value, strip: int) -> Value:
    index = (wrapped(e, queries.products, *each) for each in enumerate((panel, target)))
    return e.address(queries.products, *index, strip * LANES)
