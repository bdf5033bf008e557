"""A pass that finds a source's bad rows, so that a job can leave them out."""

from __future__ import annotations

from functools import partial
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..kernels import active_kernels
from ..runtime.plan import Stage
from ..storage.blocks import most_block_rows
from ..storage.sources import Source
from .metrics import bad_rows

_MOST_SKIPPED = 100_000  # the manifest lists them
_MOST_TASKS = 4096

Run: TypeAlias = tuple[int, int]


def bad_rows_stage(source: Source, metric: str) -> Stage:
    """Its statistic is "skipped"."""
    block = min(source.rows, most_block_rows(source.dim))
    chunk_spans = source.chunk_spans(max(block, source.rows // _MOST_TASKS))
    return Stage(
        "find bad rows",
        partial(_screen, source.tolerant(), metric),
        len(chunk_spans),
        16 * block * source.dim + 2 * source.chunk_bytes,
        "rechunk the source",
        partial(_skipped, source),
        on_device=False,
        local=not source.shared,
        inputs=chunk_spans.__getitem__,
    )


def _screen(source: Source, metric: str, stretch: tuple[int, int]) -> list[Run]:
    """Runs stay small even if every row that a header claims is bad."""
    at, found = stretch[0], list[int]()
    for rows in source.stream(*stretch):
        found += (at + bad_rows(active_kernels(), rows, metric)[0]).tolist()
        at += len(rows)
        _require_few(source, len(found), found[:1])
    runs = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1) if found else []
    return [(int(run[0]), int(run[-1]) + 1) for run in runs]


def _skipped(source: Source, found: list[list[Run]]) -> dict[str, list[int]]:
    runs = [run for own in found for run in own]
    _require_few(source, sum(stop - start for start, stop in runs), [run[0] for run in runs[:1]])
    return {"skipped": [row for run in runs for row in range(*run)]}


def _require_few(source: Source, count: int, first: list[int]) -> None:
    if count > _MOST_SKIPPED or count == source.rows:
        raise InputError(
            f"{count:,} rows of {source.name} are bad, from {source.where(first[0])} on; "
            "that is too many to skip, so fix the source"
        )
