"""Copies of stored arrays, for a merge that needs to compute nothing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from ..runtime.plan import Plan, Stage
from ..storage.arrays import Arrays
from .job import Job


def copy_tables(job: Job, arrays: Arrays, names: Sequence[str]) -> Plan:
    names = [name for name in names if name in arrays]
    peak = 2 * max((arrays.segments[name][0].nbytes for name in names), default=0)
    copying = partial(_copy_table, job, arrays, names)
    return [Stage.on_host("copy tables", copying, len(names), peak)] if names else []


def copy_rows(job: Job, arrays: Arrays, names: Sequence[str]) -> Plan:
    copying = partial(_copy_span, job, arrays, names)
    return [Stage("copy rows", copying, len(job.spans), 3 * job.block_bytes, on_device=False)]


def _copy_table(job: Job, arrays: Arrays, names: Sequence[str], number: int) -> None:
    job.arrays.put(names[number], arrays.read(names[number]))


def _copy_span(job: Job, arrays: Arrays, names: Sequence[str], span: int) -> None:
    for name in names:
        first = arrays.segments[name][0]
        job.arrays.create(name, first.shape[1], first.dtype)
        for block in job.blocks_of(span):
            start, stop = job.blocks[block]
            job.arrays.write(name, start, arrays.read(name, start, stop))
