"""One build, of any kind: checked, then planned, then run and committed."""

from __future__ import annotations

from dataclasses import replace
from importlib.metadata import version
from typing import Any

from pydantic import Field

from ..errors import InputError, notice
from ..runtime.budget import Budget
from ..runtime.plan import Plan
from ..runtime.runner import Runner
from ..settings import Settings
from ..stages.job import Job
from ..stages.rechunk import Rechunked, reads_slowly
from ..storage.arrays import Blocks
from ..storage.files import PathLike, local_path
from ..storage.index import Manifest, StoredIndex, new_generation, require_free
from ..storage.sources import open_source
from . import kind_named
from .kind import Notices, Params, most_block_rows

_MOST_SHARDS = 100_000


class BuildOptions(Settings):
    array: str | None = Field(None, description="The array to read, if SOURCE is a Zarr group.")
    seed: int = Field(0, ge=0, description="Seeds every random choice.")
    shard_rows: int | None = Field(
        None, ge=1, description="Rows that one shard owns. Default: from memory."
    )
    overwrite: bool = Field(False, description="Replace an existing index or export.")


class Builder:
    """Making one checks all that can be checked without a cluster, and writes nothing."""

    def __init__(self, source: Any, index: PathLike, params: Params, options: BuildOptions) -> None:
        if not isinstance(params, Params) or type(params) is Params:
            raise InputError(f"params cannot be {params!r}; pass VamanaParams(...) or its like")
        self._kind, self._options = kind_named(params.kind), options
        self._source, self.path = open_source(source, options.array), local_path(index)
        self._notices: Notices = []
        if self._source.is_float64:
            self._notices.append("the source is float64, and is indexed as float32")
        if params.changed("metric_arg"):
            self._notices.append(f"metric_arg has no effect under {params.metric}")
        self._params = self._kind.fit(params, self._source, self._notices)
        if self._source.path and self.path.is_relative_to(self._source.path):
            raise InputError(f"the index would be inside the source {self._source.path}; move it")
        require_free(self.path, options.overwrite)

    def manifest(self, budget: Budget) -> Manifest:
        """What will be built, once it is sure to fit."""
        source = self._source
        shard_rows = self._options.shard_rows or self._kind.shard_rows(self._params, source, budget)
        shard_rows = min(shard_rows, source.rows)
        if shard_rows < min(most_block_rows(source.dim), source.rows // _MOST_SHARDS):
            raise InputError(
                f"shards of {shard_rows:,} rows are too small for {source.rows:,} rows; "
                "raise --shard-rows or --memory"
            )
        manifest = Manifest(
            kind=self._params.kind,
            rows=source.rows,
            dim=source.dim,
            dtype=source.dtype.name,
            params=self._params.model_dump(),
            seed=self._options.seed,
            shard_rows=shard_rows,
            block_rows=Blocks.even(shard_rows, most_block_rows(source.dim)).size,
            source={"path": source.path and str(source.path), "array": source.array},
            built_by=f"annforge {version('annforge')}",
            notices=self._notices,
            device=budget.device,
        )
        copying, job = self._job(StoredIndex(self.path, 0, manifest), in_process=True)
        budget.require_fit([*copying, *self._kind.plan(self._params, job)])
        return manifest

    def run(self, manifest: Manifest, runner: Runner) -> StoredIndex:
        notice(*manifest.notices)
        with new_generation(self.path, manifest, self._options.overwrite) as draft:
            copying, job = self._job(draft, runner.in_process)
            copied = (runner if self._source.path else runner.here()).run(copying)
            for name, (width, dtype) in self._kind.row_arrays(self._params, job.source).items():
                draft.arrays.create(name, width, dtype)
            statistics, seconds = runner.run(self._kind.plan(self._params, job))
            remarks = self._kind.remarks(statistics)
            notice(*remarks)
            manifest = replace(
                manifest,
                source={**manifest.source, "fingerprint": job.source.fingerprint()},
                notices=manifest.notices + remarks,
                statistics=statistics,
                seconds=copied.seconds | seconds,
            )
            index = replace(draft, manifest=manifest)
            index.commit()
        return index

    def _job(self, index: StoredIndex, in_process: bool) -> tuple[Plan, Job]:
        """The job, and the stage that must first copy its source, if tasks cannot read it well."""
        source, known, copying = self._source, index.manifest, []
        if reads_slowly(source, known.blocks) or not (source.path or in_process):
            source = Rechunked(self._source, known.blocks, index.scratch)
            copying.append(source.stage(self._source))
        arrays, scratch = index.arrays, index.scratch
        return copying, Job(source, arrays, scratch, known.metric, known.seed, known.shard_rows)
