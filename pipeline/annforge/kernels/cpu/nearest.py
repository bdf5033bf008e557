"""The k nearest targets of each query, within many groups at once."""

from __future__ import annotations

import numpy as np

from ..arrays import Groups, Host, QuantizedVectors, aligned_empty, split_ranges
from ..packed_edges import Edges
from .edges import no_edges
from .inlined import amx
from .inlined.isa import PANEL
from .inlined.packing import pack, pack_panel, prefetch_rows, room_for
from .inlined.selection import TARGETS, select
from .inlined.strips import Packed
from .jit import helper, kernel
from .threads import in_parallel

_NO_WEIGHTS = np.empty((0, 2), np.float32)


def nearest(
    queries: QuantizedVectors,
    query_groups: Groups,
    targets: QuantizedVectors,
    target_groups: Groups,
    k: int,
    weights: Host | None = None,
) -> Edges:
    edges = no_edges(len(query_groups.members), k)
    group, starts, stops = split_ranges(query_groups.starts, query_groups.stops, TARGETS)
    jobs = np.stack([starts, stops, target_groups.starts[group], target_groups.stops[group]], 1)

    def work(start: int, stop: int) -> None:
        mine = jobs[start:stop]
        _nearest(
            queries.values, query_groups.members, targets.values, target_groups.members,
            _NO_WEIGHTS if weights is None else weights, mine, room_for(PANEL, queries),
            room_for(min(TARGETS, (mine[:, 3] - mine[:, 2]).max()), targets),
            aligned_empty((k, PANEL), np.int32), edges,
        )  # fmt: skip

    if len(jobs):
        in_parallel(work, len(jobs))
    return Edges(edges)


@kernel
def _nearest(
    queries: Host,
    query_ids: Host,
    targets: Host,
    target_ids: Host,
    weights: Host,
    jobs: Host,
    panel_of_queries: Packed,
    packed_targets: Packed,
    best: Host,
    edges: Host,
) -> None:
    """Each panel's rows are fetched from memory while the panel before it is multiplied."""
    held = (0, 0)  # the targets that are packed now
    amx.acquire(packed_targets)
    for job in range(len(jobs)):
        start, stop, first_target, stop_target = jobs[job]
        for first in range(first_target, stop_target, TARGETS):
            wanted, fresh = (first, min(first + TARGETS, stop_target)), first == first_target
            ids = target_ids[wanted[0] : wanted[1]]
            if wanted != held:
                pack(targets, ids, packed_targets)
                _weigh(packed_targets, ids, weights)
            for row in range(start, stop, PANEL):
                pack_panel(queries, query_ids[row:stop], panel_of_queries, 0)
                prefetch_rows(queries, query_ids[row + PANEL : row + 2 * PANEL])
                select(best, panel_of_queries, 0, packed_targets, len(ids))
                _collect(best, ids, edges[row:stop], fresh)
            held = wanted
    amx.release(packed_targets)


@helper
def _weigh(packed: Packed, ids: Host, weights: Host) -> None:
    if len(weights):
        for i in range(len(ids)):
            packed.weights[i] = weights[ids[i], 0]
            packed.norms[i] = packed.norms[i] * weights[ids[i], 0] + weights[ids[i], 1]


@helper
def _collect(best: Host, ids: Host, edges: Host, fresh: bool) -> None:
    """Turn a panel's tagged costs into edges, merging with those of earlier targets."""
    k = len(best)
    for lane in range(min(PANEL, len(edges))):
        for slot in range(min(k, len(ids))):
            tagged = best[slot, lane]
            cost = max(tagged & -TARGETS, 0)  # rounding can take a distance below zero
            edge = np.uint64(cost << 32 | ids[min(tagged & (TARGETS - 1), len(ids) - 1)])
            at = slot
            if not fresh:
                at = k - 1
                if edge >= edges[lane, at]:
                    break
                while at > 0 and edge < edges[lane, at - 1]:
                    edges[lane, at] = edges[lane, at - 1]
                    at -= 1
            edges[lane, at] = edge
