"""The inner loops: distances from a panel of queries to many targets, held in registers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeAlias

from . import amx
from .emit import F32, FLOATS, I32, I64, INTS, SHORTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL
from .strips import copy_of, uses_amx, widened_words, word_type

Tile: TypeAlias = list[list[Value]]  # by strip of queries, and then by target


def _products(
    e: Emitter,
    sides: list[Value],
    targets: list[Value],
    words: tuple[Value, Value],
    starts: list[Value],
    add: Callable[..., Value],
) -> Tile:
    kind, sums = starts[0].type, [[e.variable(start) for start in starts] for _ in sides]
    first, stop = (e.ir.mul(word, I64(LANES)) for word in words)
    with e.loop(first, stop, LANES) as at:
        queries = [e.load(e.offset(side, at), kind) for side in sides]
        for r, first_word in enumerate(targets):
            target = e.splat(e.load(e.offset(first_word, at), kind.element))
            for query, totals in zip(queries, sums, strict=True):
                e.ir.store(add(e.ir.load(totals[r]), query, target), totals[r])
    return [[e.ir.load(total) for total in totals] for totals in sums]


def _multiplied(
    e: Emitter, queries: Any, panel: Value, targets: Any, chosen: list[Value], in_a_row: bool
) -> Tile:
    if uses_amx(queries):
        return amx.products(e, queries, panel, chosen, in_a_row)
    strips = [e.add(e.ir.mul(panel, I64(ISA.strips)), s) for s in range(ISA.strips)]
    sides, words = [e.address(queries.strips, s) for s in strips], queries[-2:]
    zeros = [word_type(queries)(None)] * ISA.rows
    places = [(e.ir.udiv(t, I64(LANES)), e.ir.urem(t, I64(LANES))) for t in chosen]
    places = places[:1] if in_a_row else places
    rows = [e.address(targets.strips, strip, 0, lane) for strip, lane in places]
    rows = [e.offset(rows[0], r) for r in range(ISA.rows)] if in_a_row else rows

    def shifted(add: Callable[..., Value]) -> Tile:
        shifts = [e.splat(e.load(e.address(targets.shifts, t), I32)) for t in chosen]
        unsigned = [copy_of(e, queries, s) for s in strips]
        return _products(e, unsigned, rows, words, shifts, add)

    def widened() -> Tile:
        return _products(e, sides, rows, widened_words(e, queries), zeros, e.add_shorts)

    def short() -> Tile:
        ones, halves = SHORTS([1] * 2 * LANES), shifted(e.add_bytes_in_halves)
        return [[e.add_shorts(zeros[0], each, ones) for each in row] for row in halves]

    if queries.strips.is_float:
        return _products(e, sides, rows, words, zeros, lambda c, a, b: e.fma(a, b, c))
    if ISA.product == "sdot":
        return _products(e, sides, rows, words, zeros, e.add_bytes)
    if ISA.product == "vpdpbusd":
        return shifted(e.add_bytes)
    if ISA.product == "portable":
        return widened()
    flags = [e.address(targets.short, strip) for strip, _ in places]
    flags += [e.address(queries.short, strip) for strip in strips]
    all_short = reduce(e.ir.and_, (e.load(flag, I32) for flag in flags))
    return _either(e, e.ir.icmp_signed("!=", all_short, I32(0)), short, widened)


def _either(e: Emitter, condition: Value, *ways: Callable[[], Tile]) -> Tile:
    slots = [[e.variable(INTS(None)) for _ in range(ISA.rows)] for _ in range(ISA.strips)]
    with e.ir.if_else(condition) as branches:
        for branch, way in zip(branches, ways, strict=True):
            with branch:
                for values, own in zip(way(), slots, strict=True):
                    for value, slot in zip(values, own, strict=True):
                        e.ir.store(value, slot)
    return [[e.ir.load(slot) for slot in own] for own in slots]


def _costs(
    e: Emitter, queries: Any, panel: Value, targets: Any, chosen: list[Value], in_a_row: bool
) -> Tile:
    """cost = weight * (query norm - 2 * product) + target norm: with weight 1, a squared distance.

    The norms are added first, so that a pair's distance is the same to the bit in both directions.
    """
    own_norms = e.address(queries.norms, e.ir.mul(panel, I64(PANEL)))
    totals = _multiplied(e, queries, panel, targets, chosen, in_a_row)
    own = [e.load(e.offset(own_norms, s * LANES), FLOATS) for s in range(ISA.strips)]
    for r, target in enumerate(chosen):
        weight, norm = (
            e.splat(e.load(e.address(each, target), F32))
            for each in (targets.weights, targets.norms)
        )
        factor = e.ir.fmul(weight, FLOATS([-2.0] * LANES))
        for strip, own_norm in zip(totals, own, strict=True):
            total = strip[r] if queries.strips.is_float else e.ir.sitofp(strip[r], FLOATS)
            strip[r] = e.fma(total, factor, e.fma(own_norm, weight, norm))
    return totals


@contextmanager
def each_tile(
    e: Emitter, queries: Any, panel: Value, targets: Any, count: Value
) -> Iterator[tuple[Value, Tile]]:
    """Loop over tiles, giving the first target and the costs of each."""
    with e.loop(0, count, ISA.rows) as first:
        if uses_amx(queries):
            with e.ir.if_then(e.ir.icmp_unsigned("==", e.ir.urem(first, I64(PANEL)), I64(0))):
                amx.multiply(e, queries, panel, targets, first)
        chosen = [e.add(first, r) for r in range(ISA.rows)]
        yield first, _costs(e, queries, panel, targets, chosen, in_a_row=True)


@emitted()
def tabulate(e: Emitter, table: Buffer, column: Value, *operands: Value) -> None:
    """Write every cost to float32 `table[target, column + query]`."""
    with each_tile(e, *operands) as (first, costs):
        for s, strip in enumerate(costs):
            for r, cost in enumerate(strip):
                e.store(e.address(table, e.add(first, r), e.add(column, s * LANES)), cost)


@emitted()
def tabulate_few(e: Emitter, table: Buffer, points: Any, panel: Value, few: Buffer) -> None:
    """The same for one tile, whose target `few[r]` gets row r. The points are on both sides."""
    chosen = [e.ir.zext(e.load(e.address(few, r), I32), I64) for r in range(ISA.rows)]
    column = e.ir.mul(panel, I64(PANEL))
    for s, strip in enumerate(_costs(e, points, panel, points, chosen, in_a_row=False)):
        for r, cost in enumerate(strip):
            e.store(e.address(table, r, e.add(column, s * LANES)), cost)
