"""RobustPrune over many candidate lists."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_EDGE, TIER_SHIFT, Host, QuantizedVectors, aligned_empty, round_up
from ..packed_edges import Edges
from .inlined import amx
from .inlined.edges import ID
from .inlined.emit import INTS, Buffer, Emitter, Value, as_float, emitted, prefetch
from .inlined.isa import ISA, LANES, PANEL
from .inlined.packing import FAR, pack_panel, panels, room_for
from .inlined.strips import Packed
from .inlined.tiles import tabulate_few
from .jit import helper, kernel
from .threads import in_parallel

_FETCHED_AT_A_TIME = 12  # of each list


def prune(points: QuantizedVectors, lists: Edges, others: Edges, degree: int, alpha: float) -> None:
    most = round_up(lists.width + others.width, PANEL)

    def work(start: int, stop: int) -> None:
        _prune(
            points.values, lists.packed[start:stop], others.packed[start:stop],
            np.uint64(degree), np.float32(alpha), room_for(most, points, revisited=True),
            aligned_empty((ISA.rows, most), np.float32), aligned_empty((2, most), np.float32),
            np.empty((2, most), np.uint64), np.empty(most, np.int32), np.empty(ISA.rows, np.int32),
        )  # fmt: skip

    in_parallel(work, len(lists), 256)


@kernel
def _prune(
    values: Host,
    lists: Host,
    others: Host,
    degree: int,
    alpha: float,
    packed: Packed,
    table: Host,
    gaps: Host,
    room: Host,
    ids: Host,
    few: Host,
) -> None:
    """Both sweeps at once, so only the candidates that may be kept are compared with the rest.

    `gaps` go from each candidate to the nearest before it: of the strict edges, and of all kept.
    A gap of zero is a repeat, or a duplicate of a row that is already kept. Counts are
    unsigned on both sides of a comparison, which Numba would otherwise make in floating point.
    """
    edges, relaxed_edges, one = room[0], room[1], np.uint64(1)
    amx.acquire(packed)
    for node in range(len(lists)):
        count = _merge(lists[node], others[node], edges)
        for j in range(count):
            ids[j], gaps[0, j], gaps[1, j] = edges[j] & ID, FAR, FAR
        for panel in range(panels(count)):
            pack_panel(values, ids[panel * PANEL : count], packed, panel)
            amx.multiply_earlier(packed, panel)
        ahead, fetched = min(node + 1, len(lists) - 1), 0
        at = strict = relaxed = np.uint64(0)
        while at < np.uint64(count) and strict < degree:
            found, has_room = np.uint64(0), strict + relaxed < degree
            while at < np.uint64(count) and found < np.uint64(ISA.rows):
                tiers = _tiers(gaps, at, edges[at], alpha)
                few[found] = at
                found, at = found + np.uint64(tiers[0] | tiers[1] & has_room), at + one
            if not found:
                break
            few[found:] = few[0]
            fetched = _fetch(values, lists[ahead], others[ahead], fetched, _FETCHED_AT_A_TIME)
            first, stop = few[0] // PANEL, panels(count)
            for panel in range(first, stop):
                tabulate_few(table, packed, panel, few)
            for r in range(np.int64(found)):
                edge = edges[few[r]]
                is_strict, is_relaxed = _tiers(gaps, few[r], edge, alpha)
                if is_strict and strict < degree:
                    lists[node, strict], strict = _in_tier(edge, 1), strict + one
                    _narrow(gaps, 0, table, r, first * PANEL, stop * PANEL)
                elif is_relaxed:
                    relaxed_edges[relaxed], relaxed = _in_tier(edge, 2), relaxed + one
                if is_strict or is_relaxed:
                    _narrow(gaps, 1, table, r, first * PANEL, stop * PANEL)
        _fetch(values, lists[ahead], others[ahead], fetched, len(edges))
        for slot in range(strict, np.uint64(lists.shape[1])):
            kept = slot < degree and slot < strict + relaxed
            lists[node, slot] = relaxed_edges[slot - strict] if kept else NO_EDGE
    amx.release(packed)


@helper
def _tiers(gaps: Host, at: int, edge: np.uint64, alpha: float) -> tuple[bool, bool]:
    """Whether a candidate would be kept at alpha = 1, and at the full alpha."""
    cost, strict, relaxed = as_float(edge >> np.uint64(32)), gaps[0, at], gaps[1, at]
    return (strict >= cost) & (strict > 0), (alpha * relaxed >= cost) & (relaxed > 0)


@helper
def _fetch(values: Host, first: Host, second: Host, done: int, more: int) -> int:
    """The next node's rows arrive a few at a time, while this node's are multiplied."""
    _fetch_ends(values, first[done : done + more])
    _fetch_ends(values, second[done : done + more])  # whose layout may differ, so this is no loop
    return done + more


@helper
def _fetch_ends(values: Host, edges: Host) -> None:
    for edge in edges:
        if edge == NO_EDGE:
            break
        prefetch(values, edge & ID)


@emitted()
def _narrow(
    e: Emitter, gaps: Buffer, tier: Value, table: Buffer, row: Value, start: Value, stop: Value
) -> None:
    """As integers, since a minimum of floats becomes a masked store, which stalls the next load.

    That misorders only negative gaps, which all count as zero.
    """
    with e.loop(start, stop, LANES) as at:
        gap, new = (e.load(e.address(*each, at), INTS) for each in ((gaps, tier), (table, row)))
        e.store(e.address(gaps, tier, at), e.lanewise("smin", gap, new))


@helper
def _in_tier(edge: np.uint64, tier: int) -> np.uint64:
    return np.uint64(tier << TIER_SHIFT) | edge >> np.uint64(2) & ~ID | edge & ID


@helper
def _merge(first: Host, second: Host, out: Host) -> int:
    i, j, count = np.uint64(0), np.uint64(0), 0
    while True:
        a = first[i] if i < np.uint64(len(first)) else NO_EDGE
        b = second[j] if j < np.uint64(len(second)) else NO_EDGE
        if min(a, b) == NO_EDGE:
            return count
        out[count] = min(a, b)
        i, j, count = i + np.uint64(a <= b), j + np.uint64(b <= a), count + 1
