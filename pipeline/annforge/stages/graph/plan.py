"""The stages of a graph build: survey, then either one shard, or assign, link and merge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...kernels.arrays import padded_width
from ...runtime.plan import Plan, Stage
from ...storage.sources import Computed
from ..first_pass import first_pass
from ..job import Job
from .effort import Effort
from .regions import most_copies
from .survey import sample_rows, shard_count, survey
from .tasks import Stored, assign_span, link_all, link_region, merge_span, row_spans, shard_capacity


def working_bytes(block_rows: int, dim: int) -> int:
    """For a block on its way in, or else a batch of leaves or a round of repair."""
    return max(block_rows * dim * 16, 48 * 2**20)


def point_bytes(dim: int, dtype: Any, metric: str, quantized: bool = False) -> int:
    """Whether floats can be quantized is known only once they have been sampled."""
    small = quantized or (np.dtype(dtype).itemsize == 1 and metric == "l2")
    return padded_width(dim * (1 if small else 4), np.int8)


def stored_source(job: Job) -> Job:
    """Later passes read the index's own copy, which is raw, and cannot change meanwhile."""
    read, source = partial(job.arrays.read, "vectors"), job.source
    return replace(job, source=Computed(read, source.name, (job.rows, job.dim), source.dtype))


def graph_plan(job: Job, effort: Effort, store: bool = True) -> Plan:
    """Stores `graph` and `pinned`; and `vectors`, unless the source is those already."""
    first = first_pass(job, sample_rows(job, effort), store, keep_sample=True)
    job = stored_source(job) if store else job
    tasks: list[Any] = [partial(each, job, effort) for each in (link_all, link_region, merge_span)]
    return [first, *sharded_stages(job, effort, *tasks, summarize=degrees)]


def sharded_stages(
    job: Job,
    effort: Effort,
    link_whole: Callable[[int], Any],
    link_shard: Callable[[int], int],
    merge: Callable[[int], Any],
    *,
    summarize: Callable[[list[Any]], dict[str, Any]],
    vector_bytes: int = 0,
) -> Plan:
    """`vector_bytes` is for shards that need their rows' own vectors, beside the points."""
    point = point_bytes(job.dim, job.source.dtype, job.metric, job.quantized)
    held, working = min(job.rows, shard_capacity(job)), working_bytes(job.blocks.size, job.dim)
    linking = held * (effort.bytes_per_row(point, job.metric == "ip") + vector_bytes) + working
    if (shards := shard_count(job)) == 1:
        return [
            survey_stage(job, effort),
            Stage("link", link_whole, 1, linking, summarize=summarize),
        ]
    spans, copies = row_spans(job), most_copies(shards) + 1
    row = point + vector_bytes + 4 * effort.fanout
    assigning = spans.size * (copies * row + 64 * effort.fanout)
    sent = job.rows * min(shards, most_copies(shards))
    edges, merging = sent * 8 * (effort.degree + 1), spans.size * (effort.degree + 7) * 24
    assign = partial(assign_span, job, effort, bool(vector_bytes))
    return [
        survey_stage(job, effort),
        Stage("assign", assign, len(spans), assigning + working, scratch_bytes=sent * row),
        Stage("link", link_shard, shards, linking, summarize=_overlap, scratch_bytes=edges),
        Stage("merge", merge, len(spans), merging, summarize=summarize),
    ]


def survey_stage(job: Job, effort: Effort) -> Stage:
    peak = sample_rows(job, effort) * (20 * job.dim + 16 * effort.fanout)
    return Stage("survey", partial(survey, job, effort), 1, peak, summarize=lambda one: one[0])


def degrees(summaries: list[Stored]) -> dict[str, Any]:
    nodes, edges, widest = Stored.total(summaries)
    return {"edges": edges, "mean_degree": round(edges / nodes, 2), "largest_degree": widest}


def _overlap(held: list[int]) -> dict[str, Any]:
    return {"shards": len(held), "rows_in_shards": sum(held), "largest_shard": max(held)}
