"""Shares out a scan of lists. Queries are grouped by list, and threads take different lists."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Host, TopK, split_ranges
from .inlined.best import push
from .inlined.isa import PANEL
from .jit import kernel
from .labels import group_by_label
from .threads import in_parallel, thread_count

TILE = 256  # of queries, and of rows
_JOB_ROWS = 4096
_WORTH_A_THREAD = 2**20  # products of two values


def by_list(
    scan: Callable[[Host, Host, TopK], None], offsets: Host, probes: Host, dim: int, best: TopK
) -> None:
    """Calls `scan(jobs, asking, found)` on each thread, and merges what they find.

    `asking` has row numbers of `probes`. A job is a list, a range of its entries, and one of those.
    """
    numbers = np.arange(len(probes), dtype=np.int32)
    asking = group_by_label(numbers, probes.astype(np.int32), len(offsets) - 1)
    label, first, last = split_ranges(asking.starts, asking.stops, TILE)
    owner, start, stop = split_ranges(offsets[label], offsets[label + 1], _JOB_ROWS)
    jobs = np.stack([label[owner], start, stop, first[owner], last[owner]], axis=1)
    work = np.cumsum(np.append(0, (stop - start) * dim * ((last - first)[owner] + PANEL)))
    slices = int(np.clip(work[-1] // _WORTH_A_THREAD, 1, thread_count()))
    bounds = np.searchsorted(work, work[-1] * np.arange(slices + 1) // slices)
    # Filled with the worst so far, a thread's own results take only what would be kept.
    found = [best] + [
        TopK(*(np.repeat(side[:, -1:], side.shape[1], axis=1) for side in best))
        for _ in range(slices - 1)
    ]
    in_parallel(
        lambda run, _: scan(jobs[bounds[run] : bounds[run + 1]], asking.members, found[run]), slices
    )
    for others in found[1:]:
        _merge(*others, *best)


@kernel
def _merge(other_costs: Host, other_ids: Host, costs: Host, ids: Host) -> None:
    for q in range(len(ids)):
        for slot in range(ids.shape[1]):
            push(costs[q], ids[q], other_costs[q, slot], other_ids[q, slot])
