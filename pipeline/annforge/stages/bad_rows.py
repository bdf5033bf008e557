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

Range: TypeAlias = tuple[int, int]


def bad_rows_stage(source: Source, metric: str) -> Stage:
    """The stage lists the bad rows in its statistic "skipped"."""
    block = min(source.rows, most_block_rows(source.dim))
    chunk_spans = source.chunk_spans(max(block, source.rows // _MOST_TASKS))
    return Stage(
        "find bad rows",
        partial(_find, source.tolerant(), metric),
        len(chunk_spans),
        16 * block * source.dim + 2 * source.chunk_bytes,
        "rechunk the source",
        partial(_skipped, source),
        on_device=False,
        local=not source.shared,
        inputs=chunk_spans.__getitem__,
    )


def _find(source: Source, metric: str, span: tuple[int, int]) -> list[Range]:
    """Gives ranges of bad rows, which stay few even if all rows that a header claims are bad."""
    at, found = span[0], list[int]()
    for rows in source.stream(*span):
        found += (at + bad_rows(active_kernels(), rows, metric)[0]).tolist()
        at += len(rows)
        if found:
            _require_few(source, len(found), found[0])
    ranges = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1) if found else []
    return [(int(each[0]), int(each[-1]) + 1) for each in ranges]


def _skipped(source: Source, found: list[list[Range]]) -> dict[str, list[int]]:
    ranges = [each for of_task in found for each in of_task]
    if ranges:
        _require_few(source, sum(stop - start for start, stop in ranges), ranges[0][0])
    return {"skipped": [row for each in ranges for row in range(*each)]}


def _require_few(source: Source, count: int, first: int) -> None:
    if count > _MOST_SKIPPED or count == source.rows:
        raise InputError(
            f"{count:,} rows of {source.name} are bad, from {source.where(first)} on; "
            "that is too many to skip, so fix the source"
        )
