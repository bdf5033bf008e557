"""RobustPrune over many candidate lists."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_EDGE, TIER_SHIFT, Host, QuantizedVectors, aligned_empty, round_up
from ..packed_edges import Edges
from .inlined.edges import ID
from .inlined.emit import as_float, prefetch
from .inlined.isa import PANEL
from .inlined.packing import FAR, pack_panel, panels, room_for
from .inlined.strips import Packed
from .inlined.tiles import tabulate
from .jit import helper, kernel
from .threads import in_parallel

_UNDECIDED = 2


def prune(points: QuantizedVectors, lists: Edges, others: Edges, degree: int, alpha: float) -> None:
    most = round_up(lists.width + others.width, PANEL)

    def work(start: int, stop: int) -> None:
        _prune(
            points.values, lists.packed[start:stop], others.packed[start:stop], degree,
            np.float32(alpha), room_for(most, points), aligned_empty((most + 1, most), np.float32),
            np.empty(most, np.uint64), np.empty((2, most), np.int32),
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
    edges: Host,
    scratch: Host,
) -> None:
    ids, kept_in = scratch[0], scratch[1]
    gaps = table[len(table) - 1]  # from each candidate to the nearest kept one before it
    for node in range(len(lists)):
        count = _merge(lists[node], others[node], edges)
        for i in range(count):
            ids[i], kept_in[i], gaps[i] = edges[i] & ID, _UNDECIDED, FAR
        for panel in range(panels(count)):
            pack_panel(values, ids[panel * PANEL : count], packed, panel)
            if panel < 2 and node + 1 < len(lists):  # the next node's rows arrive meanwhile
                for edge in (others if panel else lists)[node + 1]:
                    if edge == NO_EDGE:
                        break
                    prefetch(values, edge & ID)
            tabulate(table, panel * PANEL, packed, panel, packed, min(count, (panel + 1) * PANEL))
        kept = 0
        for sweep in range(2):
            slack = alpha if sweep else np.float32(1)
            for i in range(count):
                if kept == degree:
                    break
                # A gap of zero is a repeat, or a duplicate of a row that is already kept.
                occluded = slack * gaps[i] < as_float(edges[i] >> np.uint64(32)) or gaps[i] <= 0
                if kept_in[i] == _UNDECIDED and not occluded:
                    kept_in[i], lists[node, kept] = sweep, _in_tier(edges[i], 1 + sweep)
                    kept += 1
                    _narrow(gaps, table[i], i, count)
        for slot in range(kept, lists.shape[1]):
            lists[node, slot] = NO_EDGE


@helper
def _in_tier(edge: np.uint64, tier: int) -> np.uint64:
    return np.uint64(tier << TIER_SHIFT) | edge >> np.uint64(2) & ~ID | edge & ID


@helper
def _narrow(gaps: Host, distances: Host, kept: int, count: int) -> None:
    for panel in range(kept // PANEL, panels(count)):
        for lane in range(PANEL):
            j = np.uint32(panel * PANEL + lane)
            gap, distance = gaps[j], distances[j]
            gaps[j] = distance if (np.int32(j) > np.int32(kept)) & (distance < gap) else gap


@helper
def _merge(first: Host, second: Host, out: Host) -> int:
    i = j = count = 0
    while True:
        a = first[i] if i < len(first) else NO_EDGE
        b = second[j] if j < len(second) else NO_EDGE
        if min(a, b) == NO_EDGE:
            return count
        out[count] = min(a, b)
        i, j, count = i + int(a <= b), j + int(b <= a), count + 1
