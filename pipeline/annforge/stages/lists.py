"""Merges runs of inverted lists into one stored run, a range of entries to a task.

A task reads one range of each run, so neither files nor tasks grow as shards times lists.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..storage.blocks import Blocks
from ..storage.columns import INTEGER_IDS, LIST_IDS, Column
from ..storage.lists import Lists, Run
from .job import Job

Runs: TypeAlias = Callable[[], Sequence[Run]]
_CHUNK_BYTES, _CHUNKS_PER_TASK = 2**22, 8


def merge_stages(job: Job, runs: Runs, lists: int, codes: Column) -> Plan:
    chunks = Blocks.even(job.rows, max(1, _CHUNK_BYTES // (codes.row_bytes + 16)))
    ranges = chunks.spans(min(_CHUNKS_PER_TASK * chunks.size, job.shard_rows))
    storing = partial(_store_offsets, job, runs, lists, codes, chunks.size)
    peak = ranges.size * (3 * codes.row_bytes + 80) + 80 * lists
    return [
        Stage.on_host("list offsets", storing, 1, 80 * lists, summarize=lambda one: one[0]),
        Stage("merge", partial(_merge, job, runs, ranges), len(ranges), peak, on_device=False),
    ]


def balance(sizes: Host) -> dict[str, Any]:
    skew = round(float(sizes.max() / sizes.mean()), 2)
    return {"list_skew": skew, "empty_lists": int((sizes == 0).sum())}


def _store_offsets(
    job: Job, runs: Runs, lists: int, codes: Column, chunk_rows: int, _: int
) -> dict[str, Any]:
    offsets = Lists.of(runs(), lists).offsets
    job.arrays.put("list_offsets", offsets[None])
    job.arrays.create("list_codes", codes.width, codes.dtype, chunk_rows)
    for name in ("list_rows", LIST_IDS) if INTEGER_IDS in job.arrays else ("list_rows",):
        job.arrays.create(name, 1, np.int64, chunk_rows)
    return balance(np.diff(offsets + (Lists.stored(job.base.arrays).offsets if job.base else 0)))


def _merge(job: Job, runs: Runs, ranges: Blocks, task: int) -> None:
    lists, (start, stop) = Lists(runs(), job.arrays.read("list_offsets")[0]), ranges[task]
    names = [name for name in ("list_rows", "list_codes", LIST_IDS) if name in job.arrays]
    for name, values in lists.read(names, start, stop).items():
        job.arrays.write(name, start, values)
