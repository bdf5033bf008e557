"""One change to an index: checked, then planned, then run and committed in one step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError, notice
from ..indexes import kind_named
from ..indexes.kind import Notices, Params
from ..runtime.budget import Budget
from ..runtime.plan import Plan
from ..runtime.runner import Runner
from ..settings import Settings
from ..stages.ids import id_stages
from ..stages.job import Job
from ..stages.rechunk import Rechunked, reads_slowly
from ..storage.blocks import Blocks, most_block_rows
from ..storage.index import Draft, Manifest, StoredIndex, new_generation, open_index
from ..storage.sources import Declared, Source

_MOST_SHARDS = 100_000
_TOTALS: dict[str, Callable[[list[Any]], Any]] = {
    "longest_norm": max,
    "lowest_id": min,
    "highest_id": max,
    "rows_in_two_leaves": sum,
}


class WriteOptions(Settings):
    shard_rows: int | None = Field(
        None, ge=1, description="Rows that one shard owns. Default: from memory."
    )
    overwrite: bool = Field(False, description="Replace an existing index or export.")


class Writer(ABC):
    """Making one checks all that can be checked without a cluster, and writes nothing."""

    path: Path
    options: WriteOptions
    _params: Params
    _seed: int
    _source: Source  # the rows to write
    _ids: Source | None
    _notices: Notices
    _base: StoredIndex | None = None  # the index that they are added to
    _replaces: StoredIndex | None = None  # it must still be at the path when the job starts

    @abstractmethod
    def _plan(self, job: Job) -> Plan: ...

    @abstractmethod
    def _sources(self) -> list[dict[str, Any]]:
        """Where all the rows of the result came from."""

    def _inherited(self) -> list[Manifest]:
        """The indexes whose statistics still hold."""
        return []

    def manifest(self, budget: Budget) -> Manifest:
        """What will be there, once the job is sure to fit."""
        job, plan = self._job(Draft(self.path, 0), budget, in_process=True)
        budget.require_fit(plan)
        sources = self._sources()
        return Manifest(
            kind=self._params.kind,
            rows=sum(source["rows"] for source in sources),
            dim=job.dim,
            dtype=job.source.dtype.name,
            params=self._params.model_dump(),
            seed=self._seed,
            shard_rows=job.shard_rows,
            block_rows=job.blocks.size,
            sources=sources,
            built_by=f"annforge {version('annforge')}",
            notices=self._notices,
            ids="int64" if self._ids else None,
            device=budget.device,
        )

    def run(self, manifest: Manifest, runner: Runner) -> StoredIndex:
        notice(*manifest.notices)
        kind, overwrite = kind_named(manifest.kind), self.options.overwrite or bool(self._replaces)
        with new_generation(self.path, overwrite) as draft:
            if self._replaces and open_index(self.path).generation != self._replaces.generation:
                raise InputError(f"another job has just changed {self.path}; run this one again")
            job, plan = self._job(draft, runner.budget, runner.in_process)
            arrays = kind.row_arrays(self._params, job.source)
            for name, shape in (arrays | ({"ids": (1, np.int64)} if self._ids else {})).items():
                job.arrays.create(name, *shape)
            measured, seconds = runner.run(plan)
            statistics = _combined([*(each.statistics for each in self._inherited()), measured])
            notice(*(remarks := kind.remarks(statistics)))
            pieces = dict(self._base.pieces) if self._base else {}
            for name, piece in job.arrays.pieces().items():
                pieces[name] = *(() if name in kind.rewritten else pieces.get(name, ())), piece
            manifest = replace(
                manifest,
                sources=[_with_fingerprint(each, job.source) for each in manifest.sources],
                notices=manifest.notices + remarks,
                statistics=statistics,
                seconds=seconds,
            )
            index = StoredIndex(self.path, draft.generation, manifest, pieces)
            index.commit()
        return index

    def _job(self, draft: Draft, budget: Budget, in_process: bool) -> tuple[Job, Plan]:
        """A source that tasks cannot read well is first copied."""
        source, shard_rows, copying = self._source, self._shard_rows(budget), []
        blocks = Blocks(source.rows, Blocks.even(shard_rows, most_block_rows(source.dim)).size)
        if reads_slowly(source, blocks) or not (source.shared or in_process):
            source = Rechunked(self._source, blocks, draft.scratch)
            copying.append(source.stage(self._source))
        job = Job(
            source, draft.arrays(blocks), draft.scratch, self._params.metric, self._seed,
            shard_rows, self._base,
        )  # fmt: skip
        checking = id_stages(job, self._ids) if self._ids else []
        return job, [*checking, *self._preparation(), *copying, *self._plan(job)]

    def _preparation(self) -> Plan:
        """What must run before the source can be read."""
        return []

    def _shard_rows(self, budget: Budget) -> int:
        given, kind = self._source, kind_named(self._params.kind)
        total = given.rows + (self._base.manifest.rows if self._base else 0)
        source = Declared(given.name, (total, given.dim), given.dtype)
        rows = self.options.shard_rows or kind.shard_rows(self._params, source, budget)
        if rows < min(most_block_rows(source.dim), source.rows // _MOST_SHARDS):
            raise InputError(
                f"shards of {rows:,} rows are too small for {source.rows:,} rows; "
                "raise --shard-rows or --memory"
            )
        return min(rows, source.rows)


def params_of(manifest: Manifest) -> Params:
    return kind_named(manifest.kind).params(**manifest.params)


def _with_fingerprint(record: dict[str, Any], new: Source) -> dict[str, Any]:
    """It is taken last, from the job's copy of a source that is slow to read."""
    return record if "fingerprint" in record else {**record, "fingerprint": new.fingerprint()}


def _combined(parts: Iterable[dict[str, Any]]) -> dict[str, Any]:
    found: dict[str, list[Any]] = {}
    for part in parts:
        for name, value in part.items():
            found.setdefault(name, []).append(value)
    return {
        name: _TOTALS[name](all_) if name in _TOTALS else all_[-1] for name, all_ in found.items()
    }
