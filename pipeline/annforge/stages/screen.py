"""A pass that finds a source's bad rows, so that a job can leave them out."""

from __future__ import annotations

from functools import partial

from ..errors import InputError
from ..kernels import active_kernels
from ..runtime.plan import Stage
from ..storage.blocks import most_block_rows
from ..storage.sources import Source
from .metrics import bad_rows

_MOST_SKIPPED = 100_000  # the manifest lists them


def screen_stage(source: Source, metric: str) -> Stage:
    """Its statistic is "skipped"."""
    block = min(source.rows, most_block_rows(source.dim))
    stretches, task = source.stretches(block), partial(_screen, source.tolerant(), metric)
    return Stage(
        "find bad rows",
        task,
        len(stretches),
        16 * block * source.dim + 2 * source.chunk_bytes,
        "rechunk the source",
        lambda found: {"skipped": _few_enough(source, [row for rows in found for row in rows])},
        on_device=False,
        local=not source.shared,
        inputs=stretches.__getitem__,
    )


def _screen(source: Source, metric: str, stretch: tuple[int, int]) -> list[int]:
    at, found = stretch[0], list[int]()
    for rows in source.stream(*stretch):
        found += (at + bad_rows(active_kernels(), rows, metric)[0]).tolist()
        at += len(rows)
    return _few_enough(source, found)


def _few_enough(source: Source, rows: list[int]) -> list[int]:
    if len(rows) > _MOST_SKIPPED or len(rows) == source.rows:
        raise InputError(
            f"{len(rows):,} rows of {source.name} are bad, from {source.where(rows[0])} on; "
            "that is too many to skip, so fix the source"
        )
    return rows
