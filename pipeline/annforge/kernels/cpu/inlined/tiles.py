"""The inner loops: distances from a panel of queries to many targets, held in registers.

With a lane per query, a running top-k is a chain of minima and maxima, with no branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeAlias

from .emit import F32, FLOATS, I32, I64, INTS, SHORTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL
from .strips import transposed, unsigned_strip, widened_words, word_type

# `select` keeps a target's position in the low bits of its float32 cost, so one call takes this
# many targets, and costs keep 13 bits of precision.
TARGETS = 1024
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
    with e.loop(*words) as word:
        at = e.ir.mul(word, I64(LANES))
        queries = [e.load(e.offset(side, at), kind) for side in sides]
        for r, first_word in enumerate(targets):
            target = e.splat(e.load(e.offset(first_word, at), kind.element))
            for query, totals in zip(queries, sums, strict=True):
                e.ir.store(add(e.ir.load(totals[r]), query, target), totals[r])
    return [[e.ir.load(total) for total in totals] for totals in sums]


def _multiplied(
    e: Emitter, queries: Any, panel: Value, targets: Any, chosen: list[Value], in_a_row: bool
) -> Tile:
    strips = [e.add(e.ir.mul(panel, I64(ISA.strips)), s) for s in range(ISA.strips)]
    sides, words = [e.address(queries.strips, s) for s in strips], queries[-2:]
    zeros = [word_type(queries)(None)] * ISA.rows
    places = [(e.ir.udiv(t, I64(LANES)), e.ir.urem(t, I64(LANES))) for t in chosen]
    places = places[:1] if in_a_row else places
    rows = [e.address(targets.strips, strip, 0, lane) for strip, lane in places]
    rows = [e.offset(rows[0], r) for r in range(ISA.rows)] if in_a_row else rows

    def shifted(add: Callable[..., Value]) -> Tile:
        shifts = [e.splat(e.load(e.address(targets.shifts, t), I32)) for t in chosen]
        unsigned = [unsigned_strip(e, queries, s) for s in strips]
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
            product = strip[r] if queries.strips.is_float else e.ir.sitofp(strip[r], FLOATS)
            strip[r] = e.fma(product, factor, e.fma(own_norm, weight, norm))
    return totals


@contextmanager
def _each_tile(
    e: Emitter, queries: Any, panel: Value, targets: Any, count: Value
) -> Iterator[tuple[Value, Tile]]:
    """Loop over tiles, giving the first target and the costs of each."""
    with e.loop(0, count, ISA.rows) as first:
        chosen = [e.add(first, r) for r in range(ISA.rows)]
        yield first, _costs(e, queries, panel, targets, chosen, in_a_row=True)


def _keep_lowest(e: Emitter, best: Buffer, strip: int, costs: list[Value], first: Value) -> None:
    """Tags the costs from `first` on, and sinks them into each lane's sorted slots."""
    tags = (e.splat(e.ir.trunc(e.add(first, r), I32)) for r in range(len(costs)))
    waiting = [e.variable(e.ir.or_(cost, tag)) for cost, tag in zip(costs, tags, strict=True)]
    with e.loop(0, best.shape[0]) as slot:
        at = e.address(best, slot, strip * LANES)
        held = e.load(at, INTS)
        for variable in waiting:
            new = e.ir.load(variable)
            e.ir.store(e.lanewise("smax", held, new), variable)
            held = e.lanewise("smin", held, new)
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
    """Write each query's lowest costs, tagged with their targets, to int32 `best[slot, query]`.

    Operands are the queries, which panel of them, the targets, and how many of those.
    """
    _select(e, best, None, *operands)


@emitted()
def select_and_keep(e: Emitter, best: Buffer, table: Buffer, *operands: Value) -> None:
    """The same, and every cost goes to int32 `table[target, query]`."""
    _select(e, best, table, *operands)


@emitted()
def select_back(e: Emitter, best: Buffer, table: Buffer, panel: Value, first: Value) -> None:
    """Take a kept table's queries, numbered from `first`, as candidates for a panel of targets."""
    for s in range(ISA.strips):
        target = e.add(e.ir.mul(panel, I64(PANEL)), s * LANES)
        with e.loop(0, PANEL, LANES) as query:
            block = [e.load(e.address(table, e.add(target, r), query), INTS) for r in range(LANES)]
            _keep_lowest(e, best, s, transposed(e, block), e.add(first, query))


@emitted()
def tabulate(e: Emitter, table: Buffer, column: Value, *operands: Value) -> None:
    """Write every cost to float32 `table[target, column + query]`."""
    with _each_tile(e, *operands) as (first, costs):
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
