"""The inner loops: distances from a panel of queries to many targets, held in registers.

With a lane per query, a running top-k is a chain of minima and maxima, with no branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from itertools import product
from typing import Any, TypeAlias

from . import amx
from .emit import F32, FLOATS, I32, I64, INTS, SHORTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL
from .strips import copy_of, transposed, widened_words, word_type, wrapped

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
    if amx.suits(queries):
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
def _each_tile(
    e: Emitter, queries: Any, panel: Value, targets: Any, count: Value
) -> Iterator[tuple[Value, Tile]]:
    """Loop over tiles, giving the first target and the costs of each."""
    with e.loop(0, count, ISA.rows) as first:
        if amx.suits(queries):
            with e.ir.if_then(e.ir.icmp_unsigned("==", e.ir.urem(first, I64(PANEL)), I64(0))):
                amx.multiply(e, queries, panel, targets, first)
        chosen = [e.add(first, r) for r in range(ISA.rows)]
        yield first, _costs(e, queries, panel, targets, chosen, in_a_row=True)


def _tagged(e: Emitter, cost: Value, places: Value) -> Value:
    return e.ir.or_(e.ir.and_(e.ir.bitcast(cost, INTS), INTS([-TARGETS] * LANES)), places)


def _place(e: Emitter, first: Value, more: int) -> Value:
    return e.splat(e.ir.trunc(e.add(first, more), I32))


def _lower(e: Emitter, at: Value, tagged: Value) -> None:
    e.store(at, e.lanewise("smin", e.load(at, INTS), tagged))


def _keep_lowest(e: Emitter, best: Buffer, strip: Value | int, tagged: list[Value]) -> None:
    """Sinks them into each lane's sorted slots."""
    waiting, last = [e.variable(each) for each in tagged], e.add(best.shape[0], -1)
    column = e.ir.mul(e.add(strip), I64(LANES))
    with e.loop(0, last) as slot:
        at = e.address(best, slot, column)
        held = e.load(at, INTS)
        for variable in waiting:
            held, higher = e.in_order(held, e.ir.load(variable))
            e.ir.store(higher, variable)
        e.store(at, held)
    least = reduce(partial(e.lanewise, "smin"), map(e.ir.load, waiting))
    _lower(e, e.address(best, last, column), least)


def _clear(e: Emitter, first: Value, rows: Value | int) -> None:
    with e.loop(0, e.ir.mul(e.add(rows), I64(PANEL)), LANES) as at:
        e.store(e.offset(first, at), INTS([2**31 - 1] * LANES))


@emitted()
def select(e: Emitter, best: Buffer, *operands: Value) -> None:
    """Write each query's lowest costs, tagged with their targets, to int32 `best[slot, query]`.

    Operands are the queries, which panel of them, the targets, and how many of those.
    """
    _clear(e, best.data, best.shape[0])
    with _each_tile(e, *operands) as (first, costs):
        for s, strip in enumerate(costs):
            tagged = [_tagged(e, cost, _place(e, first, r)) for r, cost in enumerate(strip)]
            _keep_lowest(e, best, s, tagged)


@emitted()
def fill_buckets(
    e: Emitter, ahead: Buffer, behind: Buffer, points: Any, panel: Value, count: Value
) -> None:
    """Measure a panel against the points up to its end, for both points of each pair.

    A point keeps its lowest tagged cost in each bucket, and a place modulo the number of buckets
    is its bucket. `ahead[panel, bucket, lane]` is for a point as a query, and
    `behind[bucket // PANEL, point, bucket % PANEL]` as a target, so no pair needs a shuffle.
    """
    own = e.ir.mul(panel, I64(PANEL))
    _clear(e, e.address(ahead, panel), ahead.shape[1])
    with e.loop(0, behind.shape[0]) as part:
        _clear(e, e.address(behind, part, own), PANEL)
    lanes = INTS(list(range(LANES)))
    queries = [e.ir.add(_place(e, own, s * LANES), lanes) for s in range(ISA.strips)]
    with _each_tile(e, points, panel, points, count) as (first, costs):
        as_query = e.address(ahead, panel, wrapped(e, ahead, 1, first))
        as_target = e.address(behind, wrapped(e, behind, 0, panel), first)
        for r, s in product(range(ISA.rows), range(ISA.strips)):
            at = r * PANEL + s * LANES
            _lower(e, e.offset(as_query, at), _tagged(e, costs[s][r], _place(e, first, r)))
            _lower(e, e.offset(as_target, at), _tagged(e, costs[s][r], queries[s]))


@emitted()
def select_buckets(e: Emitter, best: Buffer, ahead: Buffer, behind: Buffer, panel: Value) -> None:
    """As `select` does, for one panel, once all panels have filled the buckets."""
    _clear(e, best.data, best.shape[0])
    with e.loop(0, ISA.strips) as strip, e.loop(0, ahead.shape[1], LANES) as bucket:
        part, column = e.ir.udiv(bucket, I64(PANEL)), e.ir.urem(bucket, I64(PANEL))
        lane = e.ir.mul(strip, I64(LANES))
        as_query = e.address(ahead, panel, bucket, lane)
        as_target = e.address(behind, part, e.add(e.ir.mul(panel, I64(PANEL)), lane), column)
        first, second = (
            [e.load(e.offset(at, r * PANEL), INTS) for r in range(LANES)]
            for at in (as_query, as_target)
        )
        lowest = map(partial(e.lanewise, "smin"), first, transposed(e, second))
        _keep_lowest(e, best, strip, list(lowest))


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
