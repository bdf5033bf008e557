"""Copies of stored arrays, for a merge that needs to compute nothing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from ..runtime.plan import Plan, Stage
from ..storage.arrays import Arrays
from ..storage.blocks import Blocks
from ..storage.index import StoredIndex
from .job import Job


def end_to_end(indexes: Sequence[StoredIndex]) -> Arrays:
    """The arrays of some indexes that have one layout, each with the segments of them all."""
    names = (name for name in indexes[0].segments if all(name in each.segments for each in indexes))
    rows = sum(index.manifest.rows for index in indexes)
    segments = {name: sum((index.segments[name] for index in indexes), ()) for name in names}
    return Arrays(segments, Blocks(rows, indexes[0].manifest.block_rows))


def copy_model(job: Job, arrays: Arrays, names: Sequence[str]) -> Plan:
    names = [name for name in names if name in arrays]
    peak = 2 * max((arrays.segments[name][0].nbytes for name in names), default=0)
    copying = partial(_copy_whole, job, arrays, names)
    return [Stage.on_host("copy model", copying, len(names), peak)] if names else []


def copy_rows(job: Job, arrays: Arrays, names: Sequence[str]) -> Plan:
    copying = partial(_copy_span, job, arrays, names)
    return [Stage("copy rows", copying, len(job.spans), 3 * job.block_bytes, on_device=False)]


def _copy_whole(job: Job, arrays: Arrays, names: Sequence[str], number: int) -> None:
    job.arrays.put(names[number], arrays.read(names[number]))


def _copy_span(job: Job, arrays: Arrays, names: Sequence[str], span: int) -> None:
    blocks = job.blocks.cover(*job.spans[span])
    for name in names:
        for (start, _), rows in zip(blocks, arrays.stream(name, blocks), strict=True):
            job.arrays.fill(name, start, rows)
