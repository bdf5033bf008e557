"""What `plan` is told of a job: its rows, its workers, and what follows the build."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from ...errors import InputError
from ...runtime.budget import Budget, machine_memory, parse_size
from ...runtime.cluster import read_cluster_file
from ...settings import Settings
from ...storage.files import PathOrAddress
from ...storage.sources import Declared, Source, open_ids, open_source

_ID_TYPES = {"int64": "int64", "text": "S16"}


class PlanOptions(Settings):
    shape: tuple[int, int] | None = Field(None, description="ROWS,DIMENSIONS, in place of SOURCE.")
    dtype: str | None = Field(None, description="With shape: the values' type. Default: float32.")
    array: str | None = Field(None, description="As for a build.")
    ids: Any = Field(None, description="As for a build. With shape: int64 or text.")
    on_bad_row: Literal["fail", "skip"] = Field("fail", description="As for a build.")
    shard_rows: int | None = Field(None, ge=1, description="As for a build.")
    min_recall: float | None = Field(None, gt=0, le=1, description="Also plan the recall gate.")
    cluster: PathOrAddress | None = Field(
        None, description="A cluster file, which gives the defaults of the next three."
    )
    workers: int | None = Field(None, ge=1, description="Worker processes. Default: this one.")
    threads: int | None = Field(
        None, ge=1, description="For each. Default: a share of this machine's."
    )
    memory: int | str | None = Field(
        None, description="Host memory for each. Default: a share too."
    )
    gpu_memory: int | str | None = Field(None, description="Plan for a GPU with this much on each.")
    object_storage: bool | None = Field(
        None, description="Plan for a bucket, and not a disk. Default: if a path is a URL."
    )
    trial: bool = Field(
        True, description="Time this machine's kernels, to estimate the job's time."
    )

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
        given = self.model_dump(include={"workers", "threads", "memory", "gpu_memory"})
        known = read_cluster_file(self.cluster).worker_sizes if self.cluster else {}
        sizes = {name: known.get(name) if value is None else value for name, value in given.items()}
        if unknown := [name for name in known if sizes[name] is None]:
            flags = " and ".join("--" + name.replace("_", "-") for name in unknown)
            raise InputError(f"{self.cluster} does not say enough of its workers; add {flags}")
        workers, threads, memory, gpu = sizes.values()
        workers, whole = workers or 1, Budget(machine_memory())
        memory = whole.memory // workers if memory is None else parse_size(memory)
        gpu = None if gpu is None else parse_size(gpu, "gpu_memory")
        return Budget(memory, workers, gpu, threads or max(1, whole.threads // workers))

    @property
    def in_process(self) -> bool:
        return self.workers is None and self.cluster is None

    def source(self, given: Any) -> Source:
        if (given is None) == (self.shape is None) or (self.dtype and not self.shape):
            raise InputError("give either a source, or its --shape and perhaps its --dtype")
        if self.shape is None:
            return open_source(given, self.array)
        if self.dtype not in (None, "float32", "float16", "int8", "uint8"):
            raise InputError(f"dtype cannot be {self.dtype!r}; use float32, float16, int8 or uint8")
        return Declared("the declared source", self.shape, np.dtype(self.dtype or "float32"))

    def row_ids(self, source: Source) -> Source | None:
        if self.ids is None or self.shape is None:
            return None if self.ids is None else open_ids(self.ids, source)
        if not (isinstance(self.ids, str) and self.ids in _ID_TYPES):
            raise InputError(f"with a shape, ids cannot be {self.ids!r}; use int64 or text")
        return Declared("the declared ids", (source.rows,), np.dtype(_ID_TYPES[self.ids]))


def export_options(exports: Any) -> dict[str, dict[str, Any]]:
    """By format. `exports` is as for a build, whose folders may be left out, or lists formats."""
    if isinstance(exports, list | tuple) and all(isinstance(name, str) for name in exports):
        return {name: {} for name in exports}
    targets = {} if exports is None else exports
    allowed = Mapping, str, os.PathLike
    if isinstance(targets, Mapping) and all(isinstance(x, allowed) for x in targets.values()):
        return {
            name: dict(target) if isinstance(target, Mapping) else {"path": target}
            for name, target in targets.items()
        }
    raise InputError(f"exports cannot be {exports!r}; list formats, or map each to its options")
