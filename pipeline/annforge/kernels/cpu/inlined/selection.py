"""Each query's lowest costs, from tiles of them.

With a lane per query, a running top-k is a chain of minima and maxima, with no branch.
"""

from __future__ import annotations

from functools import partial, reduce
from itertools import product
from typing import Any

from .emit import I32, I64, INTS, Buffer, Emitter, Value, emitted
from .isa import ISA, LANES, PANEL
from .strips import transposed, wrapped
from .tiles import each_tile

# `select` keeps a target's position in the low bits of its float32 cost, so one call takes this
# many targets, and costs keep 13 bits of precision.
TARGETS = 1024


def with_tag(e: Emitter, cost: Value, places: Value, most: int = TARGETS) -> Value:
    return e.ir.or_(e.ir.and_(e.ir.bitcast(cost, INTS), INTS([-most] * LANES)), places)


def _tag(e: Emitter, first: Value, more: int) -> Value:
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
    with each_tile(e, *operands) as (first, costs):
        for s, strip in enumerate(costs):
            tagged = [with_tag(e, cost, _tag(e, first, r)) for r, cost in enumerate(strip)]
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
    queries = [e.ir.add(_tag(e, own, s * LANES), lanes) for s in range(ISA.strips)]
    with each_tile(e, points, panel, points, count) as (first, costs):
        as_query = e.address(ahead, panel, wrapped(e, ahead, 1, first))
        as_target = e.address(behind, wrapped(e, behind, 0, panel), first)
        for r, s in product(range(ISA.rows), range(ISA.strips)):
            at = r * PANEL + s * LANES
            _lower(e, e.offset(as_query, at), with_tag(e, costs[s][r], _tag(e, first, r)))
            _lower(e, e.offset(as_target, at), with_tag(e, costs[s][r], queries[s]))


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
