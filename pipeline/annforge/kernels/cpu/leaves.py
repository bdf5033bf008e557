"""Each row's nearest in all the leaves that it is in.

A leaf's edges go straight to their lists, under a lock for each.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..arrays import NO_EDGE, Groups, Host, QuantizedVectors, aligned_empty, leaf_buckets, round_up
from ..packed_edges import Edges
from .edges import empty_lists, sorted_lists
from .inlined import amx
from .inlined.edges import LINE, absent, append, lock, unlock
from .inlined.emit import prefetch, prefetch_one
from .inlined.isa import PANEL
from .inlined.packing import pack_panel, panels, prefetch_rows, room_for
from .inlined.selection import TARGETS, fill_buckets, select_buckets
from .inlined.strips import Packed
from .jit import helper, kernel
from .threads import in_parallel

_AHEAD = 6  # lists


def nearest_in_leaves(
    points: QuantizedVectors, leaves: Sequence[Groups], k: int, width: int
) -> Edges:
    lists, sizes = empty_lists(points.size, width).packed, np.zeros(points.size, np.uint16)
    firsts = np.cumsum([0, *(len(batch.starts) for batch in leaves)]).tolist()
    most = round_up(max((int(batch.sizes.max(initial=1)) for batch in leaves), default=1), PANEL)
    assert most <= TARGETS
    buckets = leaf_buckets(k)

    def work(start: int, stop: int) -> None:
        room = (
            room_for(most, points), aligned_empty((most // PANEL, buckets, PANEL), np.int32),
            aligned_empty((buckets // PANEL, most, PANEL), np.int32),
            aligned_empty((k + 1, PANEL), np.int32),
            np.empty((PANEL, round_up(k + 1, LINE)), np.uint64),
            aligned_empty(lists.shape[1:], np.uint64),
        )  # fmt: skip
        for (members, *bounds), first in zip(leaves, firsts, strict=False):
            starts, stops = (each[max(start - first, 0) : max(stop - first, 0)] for each in bounds)
            _link(points.values, members, starts, stops, lists, sizes, *room)

    in_parallel(work, firsts[-1])
    return sorted_lists(lists, sizes)


@kernel
def _link(
    values: Host,
    members: Host,
    starts: Host,
    stops: Host,
    lists: Host,
    sizes: Host,
    points: Packed,
    ahead: Host,
    behind: Host,
    best: Host,
    found: Host,
    spare: Host,
) -> None:
    """Each pair is measured once. `best` has a slot more than k, for the row itself."""
    amx.acquire(points)
    for leaf in range(len(starts)):
        ids, following = members[starts[leaf] : stops[leaf]], members[starts[leaf] :]
        for panel in range(panels(len(ids))):
            first, stop = panel * PANEL, min(len(ids), (panel + 1) * PANEL)
            pack_panel(values, ids[first:stop], points, panel)
            prefetch_rows(values, following[stop : stop + PANEL])
            fill_buckets(ahead, behind, points, panel, stop)
            for row in ids[first:stop]:
                prefetch_one(sizes, row)
        prefetch_rows(lists, ids[:_AHEAD])
        for panel in range(panels(len(ids))):
            select_buckets(best, ahead, behind, panel)
            _as_edges(best, ids, panel * PANEL, found)
            for lane, node in enumerate(ids[panel * PANEL : (panel + 1) * PANEL]):
                prefetch(lists, ids[min(panel * PANEL + lane + _AHEAD, len(ids) - 1)])
                row, size = lists[np.uint32(node)], lock(sizes, node)
                for first in range(0, found.shape[1], LINE):
                    new = absent(row, size, found[lane], first)
                    while new:
                        edge = found[lane, np.uint64(first) + trailing_zeros(new)]
                        new &= new - np.uint64(1)
                        size = append(row, size, edge, spare)
                unlock(sizes, node, size)
    amx.release(points)


@helper
def _as_edges(best: Host, ids: Host, first: int, found: Host) -> None:
    """From a panel's tagged costs. An edge to the row itself becomes NO_EDGE."""
    found[:] = NO_EDGE
    for slot in range(min(len(best), len(ids))):
        for lane in range(PANEL):
            tagged = best[slot, lane]
            cost = max(tagged & -TARGETS, 0)  # rounding can take a distance below zero
            place = min(tagged & (TARGETS - 1), len(ids) - 1)
            edge = np.uint64(cost) << np.uint64(32) | np.uint64(np.uint32(ids[np.uint32(place)]))
            found[lane, slot] = NO_EDGE if place == first + lane else edge
