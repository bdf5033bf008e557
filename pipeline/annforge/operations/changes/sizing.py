"""How many rows a change's shards get."""

from __future__ import annotations

from collections.abc import Callable

from ...errors import InputError
from ...runtime.budget import Budget
from ...stages.source_copy import reads_slowly
from ...storage.blocks import Blocks, most_block_rows
from ...storage.sources import Declared, Source
from .change import Change

_MOST_SHARDS, _PROVISIONAL_ROWS = 100_000, 2**26


def shard_rows_for(change: Change, budget: Budget) -> int:
    new = change.input.rows
    total = new.rows + (change.base.manifest.rows if change.base else 0)
    source = Declared(new.name, (total, new.dim), new.dtype)
    rows = change.options.shard_rows or change.kind.shard_rows(
        change.params, source, budget, bool(change.quantized)
    )
    if rows < min(most_block_rows(source.dim), total // _MOST_SHARDS):
        raise InputError(
            f"shards of {rows:,} rows are too small for {total:,} rows; "
            "raise --shard-rows or --memory"
        )
    return min(rows, total)


def precision_trial(change: Change) -> Callable[[], bool | None] | None:
    """None if the precision makes no difference, or if a few rows are slow to read."""
    rows = change.input.rows
    if reads_slowly(rows, Blocks(rows.rows, most_block_rows(rows.dim))):
        return None
    return change.kind.precision_trial(change.params, rows)


def provisional(source: Source) -> Source:
    """Stands for the rows that will be selected from a source, which any kind has room for."""
    return Declared(source.name, (min(source.rows, _PROVISIONAL_ROWS), source.dim), source.dtype)
