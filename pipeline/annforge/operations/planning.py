"""What a build would do and need, from its source's shape alone."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from ..errors import InputError, notice
from ..indexes.kind import Params
from ..runtime.budget import Budget, machine_memory, parse_size
from ..runtime.plan import Plan
from ..settings import Settings
from ..storage.sources import Declared, Source, Window, open_source
from .changes.build import new_index
from .changes.change import BuildOptions, Change
from .changes.write import build_stages, shard_rows_for, stored_bytes

_MOST_ROWS = 2**31 - 1


class PlanOptions(Settings):
    shape: tuple[int, int] | None = Field(None, description="ROWS,DIMENSIONS, in place of SOURCE.")
    dtype: str | None = Field(None, description="With shape: the values' type. Default: float32.")
    array: str | None = Field(None, description="As for a build.")
    shard_rows: int | None = Field(None, ge=1, description="As for a build.")
    workers: int | None = Field(None, ge=1, description="Worker processes. Default: this one.")
    threads: int | None = Field(
        None, ge=1, description="For each. Default: a share of this machine's."
    )
    memory: int | str | None = Field(
        None, description="Host memory for each. Default: a share too."
    )
    gpu_memory: int | str | None = Field(None, description="Plan for a GPU with this much on each.")

    @field_validator("shape", mode="before")
    @classmethod
    def _from_text(cls, shape: Any) -> Any:
        parts = shape.lower().replace("x", ",").split(",") if isinstance(shape, str) else shape
        with suppress(ValueError, TypeError, OverflowError):
            sizes = [int(float(part)) for part in parts]
            if len(sizes) == 2 and 0 < min(sizes) <= max(sizes) < 2**48:
                return sizes
        if shape is not None:
            raise ValueError("it must be rows and dimensions, such as 1000000,128")
        return None

    def budget(self) -> Budget:
        workers, whole = self.workers or 1, Budget(machine_memory())
        memory = whole.memory // workers if self.memory is None else parse_size(self.memory)
        gpu = None if self.gpu_memory is None else parse_size(self.gpu_memory, "gpu_memory")
        return Budget(memory, workers, gpu, self.threads or max(1, whole.threads // workers))

    def source(self, given: Any) -> Source:
        if (given is None) == (self.shape is None) or (self.dtype and not self.shape):
            raise InputError("give either a source, or its --shape and perhaps its --dtype")
        if self.shape is None:
            return open_source(given, self.array)
        if self.dtype not in (None, "float32", "float16", "int8", "uint8"):
            raise InputError(f"dtype cannot be {self.dtype!r}; use float32, float16, int8 or uint8")
        return Declared("the declared source", self.shape, np.dtype(self.dtype or "float32"))


def describe_plan(given: Any, params: Params, options: PlanOptions) -> dict[str, Any]:
    source, budget = options.source(given), options.budget()
    notice(*source.notices)
    change = _change(source, params, options.shard_rows)
    shard_rows = shard_rows_for(change, budget)
    job, plan = build_stages(change, shard_rows)
    stages: list[dict[str, Any]] = [
        {
            "name": stage.name,
            "tasks": stage.tasks,
            "host_bytes": host_bytes,
            "device_bytes": budget.device_peak(stage),
            "scratch_bytes": stage.scratch_bytes,
        }
        for stage, host_bytes in zip(plan, budget.host_peaks(plan), strict=True)
    ]
    return {
        "kind": params.kind,
        "rows": source.rows,
        "dim": source.dim,
        "workers": budget.workers,
        "worker_memory": budget.memory,
        "shard_rows": shard_rows,
        "shards": change.kind.shard_count(job),
        "stages": stages,
        "tasks": sum(stage.tasks for stage in plan),
        "peak_host_bytes": max(stage["host_bytes"] for stage in stages),
        "peak_device_bytes": max(stage["device_bytes"] for stage in stages),
        "scratch_bytes": sum(stage.scratch_bytes for stage in plan),
        "index_bytes": stored_bytes(change),
        "most_rows_in_one_shard": _most_rows(source, params, budget),
        "refusal": _refusal(plan, budget),
    }


def _change(source: Source, params: Params, shard_rows: int | None) -> Change:
    source = Window(source, 0, source.rows)  # it has no identity, which would take a pass to find
    return new_index(source, os.devnull, params, BuildOptions(shard_rows=shard_rows))


def _refusal(plan: Plan, budget: Budget) -> str | None:
    try:
        budget.require_fit(plan)
    except InputError as error:
        return str(error)
    return None


def _most_rows(like: Source, params: Params, budget: Budget) -> int:
    """The most rows that one worker could build as a single shard."""
    low, high = 0, _MOST_ROWS
    while low < high:
        rows, fits = (low + high + 1) // 2, True
        with suppress(InputError):  # too few rows for the parameters
            change = _change(Declared(like.name, (rows, like.dim), like.dtype), params, None)
            fits = _refusal(build_stages(change, rows)[1], budget) is None
        low, high = (rows, high) if fits else (low, rows - 1)
    return low
