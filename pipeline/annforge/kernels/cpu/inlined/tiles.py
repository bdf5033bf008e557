"""The inner loops: distances from a panel of queries to many targets, held in registers.

With a lane per query, a running top-k is a chain of minima and maxima, with no branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from .emit import F32, FLOATS, I32, I64, INTS, SHORTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL
from .strips import SIGNS, transposed, widened_words, word_type

# `select` keeps a target's position in the low bits of its float32 cost, so one call takes this
# many targets, and costs keep 13 bits of precision.
TARGETS = 1024
Tile: TypeAlias = list[list[Value]]  # by strip of queries, and then by target


def _products(
    e: Emitter,
    sides: list[Value],
    targets: Value,
    words: tuple[Value, Value],
    starts: list[Value],
    add: Callable[..., Value],
) -> Tile:
    kind, sums = starts[0].type, [[e.variable(start) for start in starts] for _ in sides]
    with e.loop(*words) as word:
        at = e.ir.mul(word, I64(LANES))
        queries = [e.load(e.offset(side, at), kind) for side in sides]
        for r in range(ISA.rows):
            target = e.splat(e.load(e.offset(targets, e.add(at, r)), kind.element))
            for query, totals in zip(queries, sums, strict=True):
                e.ir.store(add(e.ir.load(totals[r]), query, target), totals[r])
    return [[e.ir.load(total) for total in totals] for totals in sums]


def _multiplier(e: Emitter, queries: Any, panel: Value, targets: Any) -> Callable[[Value], Tile]:
    """Prepares a panel, and gives what multiplies it by the targets from some first one on."""
    strips = [e.add(e.ir.mul(panel, I64(ISA.strips)), s) for s in range(ISA.strips)]
    sides, words = [e.address(queries.strips, s) for s in strips], queries[-2:]
    unsigned = [e.address(queries.spare, s) for s in range(ISA.strips)]
    zeros = [word_type(queries)(None)] * ISA.rows
    if ISA.product in ("vpdpbusd", "pmaddwd") and not queries.strips.is_float:
        with e.loop(*words) as word:
            at = e.ir.mul(word, I64(LANES))
            for side, out in zip(sides, unsigned, strict=True):
                e.store(e.offset(out, at), e.ir.xor(e.load(e.offset(side, at), INTS), SIGNS))

    def multiply(first: Value) -> Tile:
        strip = e.ir.udiv(first, I64(LANES))
        rows = e.address(targets.strips, strip, 0, e.ir.urem(first, I64(LANES)))

        def shifted(add: Callable[..., Value]) -> Tile:
            shifts = (e.address(targets.shifts, e.add(first, r)) for r in range(ISA.rows))
            return _products(
                e, unsigned, rows, words, [e.splat(e.load(s, I32)) for s in shifts], add
            )

        def widened() -> Tile:
            return _products(e, sides, rows, widened_words(e, queries), zeros, e.add_shorts)

        def short() -> Tile:
            ones = SHORTS([1] * 2 * LANES)
            halves = shifted(e.add_bytes_in_halves)
            return [[e.add_shorts(zeros[0], each, ones) for each in row] for row in halves]

        if queries.strips.is_float:
            return _products(e, sides, rows, words, zeros, lambda c, a, b: e.fma(a, b, c))
        if ISA.product == "sdot":
            return _products(e, sides, rows, words, zeros, e.add_bytes)
        if ISA.product == "vpdpbusd":
            return shifted(e.add_bytes)
        if ISA.product == "portable":
            return widened()
        all_short = e.load(e.address(targets.short, strip), I32)
        for own in strips:
            all_short = e.ir.and_(all_short, e.load(e.address(queries.short, own), I32))
        return _either(e, e.ir.icmp_signed("!=", all_short, I32(0)), short, widened)

    return multiply


def _either(e: Emitter, condition: Value, *ways: Callable[[], Tile]) -> Tile:
    slots = [[e.variable(INTS(None)) for _ in range(ISA.rows)] for _ in range(ISA.strips)]
    with e.ir.if_else(condition) as branches:
        for branch, way in zip(branches, ways, strict=True):
            with branch:
                for values, own in zip(way(), slots, strict=True):
                    for value, slot in zip(values, own, strict=True):
                        e.ir.store(value, slot)
    return [[e.ir.load(slot) for slot in own] for own in slots]


@contextmanager
def _each_tile(
    e: Emitter, queries: Any, panel: Value, targets: Any, count: Value
) -> Iterator[tuple[Value, Tile]]:
    """Loop over tiles, giving the first target and the costs of each.

    cost = weight * (query norm - 2 * product) + target norm: with weight 1, a squared distance.
    """
    multiply = _multiplier(e, queries, panel, targets)
    own_norms = e.address(queries.norms, e.ir.mul(panel, I64(PANEL)))

    def cost(strip: int, target: Value, total: Value) -> Value:
        product = total if queries.strips.is_float else e.ir.sitofp(total, FLOATS)
        own = e.load(e.offset(own_norms, strip * LANES), FLOATS)
        weight, norm = (
            e.splat(e.load(e.address(each, target), F32))
            for each in (targets.weights, targets.norms)
        )
        return e.fma(e.fma(product, FLOATS([-2.0] * LANES), own), weight, norm)

    with e.loop(0, count, ISA.rows) as first:
        costs = [
            [cost(s, e.add(first, r), total) for r, total in enumerate(totals)]
            for s, totals in enumerate(multiply(first))
        ]
        yield first, costs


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
