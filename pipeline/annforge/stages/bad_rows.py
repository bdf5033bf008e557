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
    """Its statistic is "skipped"."""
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
    """As ranges, which stay few even if every row that a header claims is bad."""
    at, found = span[0], list[int]()
    for rows in source.stream(*span):
        found += (at + bad_rows(active_kernels(), rows, metric)[0]).tolist()
        at += len(rows)
        _require_few(source, len(found), found[:1])
    ranges = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1) if found else []
    return [(int(each[0]), int(each[-1]) + 1) for each in ranges]


def _skipped(source: Source, found: list[list[Range]]) -> dict[str, list[int]]:
    ranges = [each for of_task in found for each in of_task]
    _require_few(
        source, sum(stop - start for start, stop in ranges), [each[0] for each in ranges[:1]]
    )
    return {"skipped": [row for each in ranges for row in range(*each)]}


def _require_few(source: Source, count: int, first: list[int]) -> None:
    if count > _MOST_SKIPPED or count == source.rows:
        raise InputError(
            f"{count:,} rows of {source.name} are bad, from {source.where(first[0])} on; "
            "that is too many to skip, so fix the source"
        )
