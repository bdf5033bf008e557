"""The stages of a graph build: survey, then either one shard, or assign, link and merge."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...runtime.plan import Plan, Stage
from ..ingest import ingest_stage
from ..job import Job
from .effort import Effort
from .regions import most_copies
from .survey import sample_rows, shard_count, survey
from .tasks import Stored, assign_span, link_all, link_region, merge_span, row_spans, shard_capacity


def working_bytes(block_rows: int, dim: int) -> int:
    """For a block on its way in, and a batch of leaves or a round of repair."""
    return block_rows * dim * 16 + 48 * 2**20


def point_bytes(dim: int, dtype: Any, metric: str) -> int:
    """At worst: whether floats can be quantized is known only once they have been sampled."""
    return dim * (1 if np.dtype(dtype).itemsize == 1 and metric == "l2" else 4) + 63


def graph_plan(job: Job, effort: Effort) -> Plan:
    """Stores `vectors` and `graph`."""
    sampled, point = sample_rows(job, effort), point_bytes(job.dim, job.source.dtype, job.metric)
    held = min(job.rows, shard_capacity(job))
    working = working_bytes(job.blocks.size, job.dim)
    linking = held * effort.bytes_per_row(point, job.metric == "ip") + working
    surveying = sampled * (20 * job.dim + 16 * effort.fanout)
    first = [
        ingest_stage(job, sampled, store=True),
        Stage("survey", partial(survey, job, effort), 1, surveying, summarize=lambda one: one[0]),
    ]
    if shard_count(job) == 1:
        return [
            *first,
            Stage("link", partial(link_all, job, effort), 1, linking, summarize=_degrees),
        ]
    spans = row_spans(job)
    assigning = spans.size * (
        (most_copies(shard_count(job)) + 2) * (point + 4 * effort.fanout) + 64 * effort.fanout
    )
    merging = spans.size * (effort.degree + 7) * 24
    return [
        *first,
        Stage("assign", partial(assign_span, job, effort), len(spans), assigning + working),
        Stage(
            "link", partial(link_region, job, effort), shard_count(job), linking, summarize=_overlap
        ),
        Stage("merge", partial(merge_span, job, effort), len(spans), merging, summarize=_degrees),
    ]


def _degrees(summaries: list[Stored]) -> dict[str, Any]:
    nodes, edges, widest = zip(*summaries, strict=True)
    mean = round(sum(edges) / sum(nodes), 2)
    return {"edges": sum(edges), "mean_degree": mean, "largest_degree": max(widest)}


def _overlap(held: list[int]) -> dict[str, Any]:
    return {"shards": len(held), "rows_in_shards": sum(held), "largest_shard": max(held)}
