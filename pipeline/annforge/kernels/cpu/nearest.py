"""The k nearest targets of each query, within many groups at once."""

from __future__ import annotations

import numpy as np

from ..arrays import NO_KEY, Groups, Host, Points, aligned_empty, pieces
from .isa import PANEL
from .jit import helper, kernel
from .packing import Packed, pack, panels, room_for, select, select_among
from .threads import in_parallel
from .tiles import TARGETS

_NO_WEIGHTS = np.empty((0, 2), np.float32)


def nearest(
    queries: Points,
    query_groups: Groups,
    targets: Points,
    target_groups: Groups,
    k: int,
    weights: Host | None = None,
) -> Host:
    keys = np.full((len(query_groups.members), k), NO_KEY)
    group, starts, stops = pieces(query_groups.starts, query_groups.stops, TARGETS)
    jobs = np.stack([starts, stops, target_groups.starts[group], target_groups.stops[group]], 1)
    shared = queries is targets and query_groups.members is target_groups.members

    def work(start: int, stop: int) -> None:
        mine = jobs[start:stop]
        _nearest(
            queries.values, query_groups.members, targets.values, target_groups.members,
            _NO_WEIGHTS if weights is None else weights, mine, shared and weights is None,
            room_for((mine[:, 1] - mine[:, 0]).max(), queries),
            room_for(min(TARGETS, (mine[:, 3] - mine[:, 2]).max()), targets),
            aligned_empty((TARGETS // PANEL, k, PANEL), np.int32),
            aligned_empty((TARGETS, PANEL), np.int32), keys,
        )  # fmt: skip

    if len(jobs):
        in_parallel(work, len(jobs))
    return keys


@kernel
def _nearest(
    queries: Host,
    query_ids: Host,
    targets: Host,
    target_ids: Host,
    weights: Host,
    jobs: Host,
    shared: bool,
    packed_queries: Packed,
    packed_targets: Packed,
    best: Host,
    table: Host,
    keys: Host,
) -> None:
    held = (0, 0)  # the targets that are packed now
    for job in range(len(jobs)):
        start, stop, first_target, stop_target = jobs[job]
        pack(queries, query_ids[start:stop], packed_queries)
        for first in range(first_target, stop_target, TARGETS):
            wanted = (first, min(first + TARGETS, stop_target))
            ids = target_ids[wanted[0] : wanted[1]]
            mutual = shared and wanted == (start, stop)
            if mutual:
                select_among(best, table, packed_queries, len(ids))
            elif wanted != held:
                pack(targets, ids, packed_targets)
                _weigh(packed_targets, ids, weights)
                held = wanted
            for panel in range(panels(stop - start)):
                own, row = best[panel * mutual], start + panel * PANEL
                if not mutual:
                    select(own, packed_queries, panel, packed_targets, len(ids))
                _collect(own, ids, keys[row : min(row + PANEL, stop)], first == first_target)


@helper
def _weigh(packed: Packed, ids: Host, weights: Host) -> None:
    if len(weights):
        for i in range(len(ids)):
            packed.weights[i] = weights[ids[i], 0]
            packed.norms[i] = packed.norms[i] * weights[ids[i], 0] + weights[ids[i], 1]


@helper
def _collect(best: Host, ids: Host, keys: Host, fresh: bool) -> None:
    """Turn a panel's tagged costs into keys, merging with those of earlier targets."""
    k = len(best)
    for lane in range(len(keys)):
        for slot in range(min(k, len(ids))):
            tagged = best[slot, lane]
            cost = max(tagged & -TARGETS, 0)  # rounding can take a distance below zero
            key = np.uint64(cost << 32 | ids[min(tagged & (TARGETS - 1), len(ids) - 1)])
            at = slot
            if not fresh:
                at = k - 1
                if key >= keys[lane, at]:
                    break
                while at > 0 and key < keys[lane, at - 1]:
                    keys[lane, at] = keys[lane, at - 1]
                    at -= 1
            keys[lane, at] = key
