"""Stores columns that come with the rows, such as attributes, as they are given."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..runtime.plan import Plan, Stage, from_summaries
from ..storage.attributes import LONGEST_VALUE
from ..storage.blocks import Blocks
from ..storage.columns import INTEGER_IDS, STRING_IDS
from ..storage.costs import reads, writes
from ..storage.scratch import loading, saving
from ..storage.sources import Source
from .job import Job

_ROWS_AT_A_TIME, _USUAL_BYTES = 2**18, 16
Facts = dict[str, list[int]]  # for each column: its width if it is text, or else its range


def column_stages(job: Job, columns: Mapping[str, Source]) -> Plan:
    """Strings are padded to the longest, so they wait in scratch until that is known."""
    spans = job.blocks.spans(_ROWS_AT_A_TIME)
    texts = [name for name, each in columns.items() if each.dtype.kind == "S"]
    reading = max((each.chunk_bytes for each in columns.values()), default=0)
    peak = min(spans.size, job.rows) * (LONGEST_VALUE // 4 if texts else 32) + 2**22
    nbytes, files = job.rows * _USUAL_BYTES * len(texts), len(spans) * max(1, len(texts))
    numbers = len(columns) - len(texts)
    read = Stage.on_host(
        "read columns",
        partial(_read, job, columns, spans),
        len(spans),
        peak + reading,
        summarize=_id_statistics,
        scratch_bytes=nbytes,
        local=not all(each.shared for each in columns.values()),
        cost=reads(nbytes + 8 * numbers * job.rows, len(spans) * len(columns))
        + numbers * writes(8 * job.rows, len(job.blocks))
        + saving(nbytes, files),
    )
    store = Stage.on_host(
        "store columns",
        partial(_store_texts, job, texts, spans),
        len(spans),
        peak,
        cost=loading(nbytes, files) + writes(nbytes, len(job.blocks) * len(texts)),
        handed=[from_summaries(read.name, _combined)],
        frees={job.scratch.folder / name: job.rows * _USUAL_BYTES for name in texts},
    )
    return [read, *[store] * bool(texts)] if columns else []


def _read(job: Job, columns: Mapping[str, Source], spans: Blocks, span: int) -> Facts:
    facts = {}
    for name, column in columns.items():
        values = column.read(*spans[span])
        if values.dtype.kind == "S":
            job.scratch.save(f"{name}-{span}", values=values)
            facts[name] = [max(1, int(np.strings.str_len(values).max()))]
        else:
            job.arrays.fill(name, spans[span][0], values)
            facts[name] = [int(values.min()), int(values.max())] if name == INTEGER_IDS else [0]
    return facts


def _combined(found: list[Facts]) -> Facts:
    values = {name: [value for facts in found for value in facts[name]] for name in found[0]}
    return {name: [min(each), max(each)] for name, each in values.items()}


def _id_statistics(found: list[Facts]) -> dict[str, Any]:
    facts = _combined(found)
    if STRING_IDS in facts:
        return {"longest_id": facts[STRING_IDS][1]}
    return dict(zip(("lowest_id", "highest_id"), facts.get(INTEGER_IDS, ()), strict=False))


def _store_texts(job: Job, names: list[str], spans: Blocks, span: int, facts: Facts) -> None:
    for name in names:
        values = job.scratch.load(f"{name}-{span}")["values"].astype(f"S{facts[name][1]}")
        job.arrays.fill(name, spans[span][0], values.view(np.uint8))
