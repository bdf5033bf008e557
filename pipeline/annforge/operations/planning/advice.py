"""Warnings of settings that do not suit a job's size. Each names its remedy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from ...indexes.probing import ProbingKind
from ...runtime.budget import Budget
from ...storage.blocks import most_block_rows
from ..changes.change import Change

_FEWEST_LISTS, _MOST_LISTS = 1 / 4, 16  # times the square root of the rows
_LONG_LIST = 10_000  # rows: a shorter list is quick to scan, however few there are
_FEWEST_TRAINING_ROWS, _ENOUGH_TRAINING_ROWS = 20, 100  # for each list
_SMALL_GRAPH_SHARD = 50_000
_WORTH_SHARING = 60  # seconds of a task on one core


def list_warnings(change: Change) -> Iterator[str]:
    if not isinstance(kind := change.kind, ProbingKind):
        return
    rows, settings = change.input.rows.rows, change.params.model_dump()
    name, lists, root = kind.lists_param, settings[kind.lists_param], math.isqrt(rows)
    remedy = f"{_flag(name)} to about {int(float(f'{root:.2g}'))}"
    if lists < _FEWEST_LISTS * root and rows > _LONG_LIST * lists:
        yield (
            f"{name} is {lists:,}, too few for {rows:,} rows: each probe scans {rows // lists:,} "
            f"of them; raise {remedy}"
        )
    if lists > _MOST_LISTS * root:
        yield (
            f"{name} is {lists:,}, too many for {rows:,} rows: choosing the lists to probe takes "
            f"longer than scanning them; lower {remedy}"
        )
    training = settings.get("kmeans_n_rows_train", rows)
    if training < min(rows, _FEWEST_TRAINING_ROWS * lists):
        yield (
            f"kmeans_n_rows_train is {training:,}, too few to place {lists:,} centroids well; "
            f"raise --kmeans-n-rows-train to about {min(rows, _ENOUGH_TRAINING_ROWS * lists)}"
        )


def shard_warnings(change: Change, shard_rows: int, shards: int, budget: Budget) -> Iterator[str]:
    dim, independent = change.input.rows.dim, change.kind.independent_rows
    least = most_block_rows(dim) // 2 if independent else _SMALL_GRAPH_SHARD
    if shard_rows < least and shards > budget.workers:
        remedy = "raise --shard-rows" if change.options.shard_rows else "raise --memory"
        yield (
            f"the shards have only {shard_rows:,} rows, so the job pays for {shards:,} tasks in "
            f"each stage and for their small files; {remedy}, until they have {least:,} or more"
        )


def balance_warnings(longest: dict[str, Any], seconds: float, budget: Budget) -> Iterator[str]:
    """`seconds` are those of the longest task at the assumed rates."""
    if longest["share"] * budget.workers > 1 and seconds > _WORTH_SHARING:
        yield (
            f"one task of the stage {longest['stage']!r} does {longest['share']:.1%} of the job, "
            f"while a worker's fair share is {1 / budget.workers:.1%}, so the others wait for it; "
            f"use at most {int(1 / longest['share'])} workers"
        )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
