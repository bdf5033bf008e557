"""One change to an index: checked, then planned, then run and committed in one step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

from pydantic import Field

from ..errors import InputError, notice
from ..indexes import kind_named
from ..indexes.kind import Notices, Params
from ..runtime.budget import Budget, require_room
from ..runtime.meter import held_now
from ..runtime.plan import Plan, Stage
from ..runtime.preflight import code_version
from ..runtime.runner import Outcome, Runner
from ..settings import Settings
from ..stages.ids import form_of, id_stages
from ..stages.job import Job
from ..stages.rechunk import Rechunked, reads_slowly
from ..storage.blocks import Blocks, most_block_rows
from ..storage.damage import index_damage
from ..storage.drafts import Draft, drafting, require_free, tidy_after_commit, unfinished_terms
from ..storage.durable import SyncError
from ..storage.files import Location
from ..storage.groups import generation_of
from ..storage.index import Manifest, StoredIndex, open_index
from ..storage.journal import key_of
from ..storage.receipts import extents_of
from ..storage.scratch import Scratch
from ..storage.segments import Segment
from ..storage.sources import Declared, Source

_MOST_SHARDS = 100_000
_TOTALS: dict[str, Callable[[list[Any]], Any]] = {
    "longest_norm": max,
    "lowest_id": min,
    "highest_id": max,
    "longest_id": max,
    "rows_in_two_leaves": sum,
}


class WriteOptions(Settings):
    shard_rows: int | None = Field(
        None, ge=1, description="Rows that one shard owns. Default: from memory."
    )
    overwrite: bool = Field(False, description="Replace an existing index or export.")


class Writer(ABC):
    """Making one checks all that can be checked without a cluster, and writes nothing."""

    path: Location
    options: WriteOptions
    _params: Params
    _seed: int
    _source: Source  # the rows to write
    _ids: Source | None
    _notices: Notices
    _base: StoredIndex | None = None  # the index that they are added to
    _replaces: StoredIndex | None = None  # it must still be at the path when the job starts
    _repairs = False  # the path holds this job's result, but damaged
    finished: StoredIndex | None = None  # set by `prepare`, if there is nothing to do

    @abstractmethod
    def _plan(self, job: Job) -> Plan: ...

    @abstractmethod
    def _sources(self) -> list[dict[str, Any]]:
        """Where all the rows of the result came from."""

    @abstractmethod
    def _identity(self) -> list[Any]:
        """All that decides the result, as it is now."""

    @cached_property
    def _key(self) -> str:
        return key_of(type(self).__name__, self.options.shard_rows, self._identity())

    @cached_property
    def _earlier(self) -> StoredIndex | None:
        """The index, if a job with the same key made it."""
        with suppress(InputError):
            index = open_index(self.path)
            return index if index.manifest.job == self._key else None
        return None

    def prepare(self, runner: Runner) -> None:
        """Finds out what there is to do, by reading whatever it must."""
        if not self._earlier:
            return
        if not self._has_same_rows(self._earlier, runner):
            require_free(self.path, self.options.overwrite)
        elif problems := index_damage(self._earlier):
            notice(f"{problems[0]}, so the index is built again")
            self._repairs = True
        else:
            self.finished = self._earlier

    def _has_same_rows(self, earlier: StoredIndex, runner: Runner) -> bool:
        """For inputs whose contents the key does not cover."""
        return True

    def _stamps(self) -> Any:
        """Of those inputs. Unfinished work is taken up only while they stay the same."""
        return []

    def unsaved_sources(self) -> list[Any]:
        """Those of the result's sources that its manifest has no path for."""
        return []

    def require_free(self) -> None:
        if not self._earlier:
            require_free(self.path, self.options.overwrite or bool(self._replaces))

    @abstractmethod
    def _inputs(self) -> list[Location]:
        """What workers must be able to read."""

    def _inherited(self) -> list[Manifest]:
        """The indexes whose statistics still hold."""
        return []

    def manifest(self, budget: Budget) -> Manifest:
        """What will be there, once the job is sure to fit."""
        if self.finished:
            return self.finished.manifest
        draft = Draft.imagined(self.path)
        earlier = unfinished_terms(self.path, self._key).get("shard_rows")
        job, plan = self.planned(draft, self._resumable(earlier, budget) or self.shard_rows(budget))
        budget.require_fit(plan)
        if job.shard_rows != earlier:
            require_room(
                self.path, self.stored_bytes() + sum(stage.scratch_bytes for stage in plan)
            )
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
            ids=form_of(self._ids),
            device=budget.device,
            job=self._key,
            search=self._base.manifest.search if self._base else {},
        )

    def run(self, manifest: Manifest, runner: Runner) -> StoredIndex:
        if self.finished:
            notice(f"{self.path} already has this job's result")
            tidy_after_commit(self.finished)
            return self.finished
        notice(*manifest.notices)
        overwrite = self.options.overwrite or bool(self._replaces) or self._repairs
        _, stages = self.planned(Draft.imagined(self.path), manifest.shard_rows, runner.in_process)
        terms = {
            "shard_rows": manifest.shard_rows,
            "plan": key_of(code_version(), manifest.device, [(s.name, s.tasks) for s in stages]),
            "inputs": key_of(self._stamps()),
        }
        with drafting(self.path, overwrite, self._key, **terms) as (draft, confirm):
            if self._replaces and not self._replaces.is_current():
                raise InputError(f"another job has just changed {self.path}; run this one again")
            journal = draft.workspace.journal
            runner.require_access(self._inputs(), draft.workspace.folder)
            job, plan = self.planned(draft, manifest.shard_rows, runner.in_process)
            kind_named(manifest.kind).create_columns(self._params, job, manifest.ids)
            held = held_now() if runner.in_process else 0
            outcome = runner.run(plan, journal)
            with journal.forgetting_if(InputError):
                manifest = replace(manifest, sources=self._sources_as_read(job, outcome))
            if outcome.statistics.get("precision") == "int8":  # a plan allows for float32
                plan = self.planned(draft, manifest.shard_rows, runner.in_process, True)[1]
            manifest = replace(manifest, memory=_memory(runner.budget, held, plan, outcome))
            segments = job.arrays.segments(extents_of(outcome.receipts))
            confirm()
            with journal.forgetting_if(SyncError):
                folder = draft.generation.settle()
            index = self._result(manifest, folder, segments, outcome)
            index.commit()
        return index

    def stored_bytes(self) -> int:
        kind = kind_named(self._params.kind)
        return kind.stored_bytes(self._params, self._source, form_of(self._ids))

    def _as_read(self, source: Source, blocks: Blocks) -> Source:
        """The source, as tasks read it."""
        return source

    def _sources_as_read(self, job: Job, outcome: Outcome) -> list[dict[str, Any]]:
        """With what the job has learnt of them. It raises if they have changed meanwhile."""
        return self._sources()

    def _result(
        self, manifest: Manifest, folder: Location, new: dict[str, Segment], outcome: Outcome
    ) -> StoredIndex:
        kind, segments = kind_named(manifest.kind), dict(self._base.segments) if self._base else {}
        replaced = kind.replaced_by_extend(self._params, self._source)
        for name, segment in new.items():
            kept = () if name in replaced else segments.get(name, ())
            segments[name] = *kept, replace(segment, folder=folder / name)
        statistics = _combined(
            [*(each.statistics for each in self._inherited()), outcome.statistics]
        )
        notice(*(remarks := kind.remarks(statistics)))
        manifest = replace(
            manifest,
            notices=manifest.notices + remarks,
            statistics=statistics,
            seconds=outcome.seconds,
        )
        return StoredIndex(self.path, generation_of(folder), manifest, segments)

    def _resumable(self, shard_rows: int | None, budget: Budget) -> int | None:
        """An unfinished run's shards serve again, on any workers that they fit."""
        with suppress(InputError):
            if shard_rows:
                budget.require_fit(self.planned(Draft.imagined(self.path), shard_rows)[1])
                return shard_rows
        return None

    def planned(
        self, draft: Draft, shard_rows: int, in_process: bool = True, quantized: bool = False
    ) -> tuple[Job, Plan]:
        """A source that tasks cannot read well is first copied."""
        scratch = draft.workspace.scratch
        source, copying = self._readable(scratch)
        given = source
        blocks = Blocks(source.rows, Blocks.even(shard_rows, most_block_rows(source.dim)).size)
        if reads_slowly(source, blocks) or not (source.shared or in_process):
            source = Rechunked(given, blocks, scratch)
            copying.append(source.stage(given))
        job = Job(
            self._as_read(source, blocks), draft.arrays(blocks), scratch, self._params.metric,
            self._seed, shard_rows, self._base, quantized,
        )  # fmt: skip
        checking = id_stages(job, self._ids) if self._ids else []
        return job, [*checking, *copying, *self._plan(job)]

    def _readable(self, scratch: Scratch) -> tuple[Source, list[Stage]]:
        """The source, and what must run before it can be read."""
        return self._source, []

    def shard_rows(self, budget: Budget) -> int:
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


def _memory(budget: Budget, held: int, plan: Plan, outcome: Outcome) -> dict[str, Any]:
    stages = {
        stage.name: {
            "predicted": budget.host_peak(stage, held),
            "measured": outcome.peaks[stage.name],
        }
        for stage in plan
    }
    most = {side: max(each[side] for each in stages.values()) for side in ("predicted", "measured")}
    return {**most, "stages": stages}


def _combined(parts: Iterable[dict[str, Any]]) -> dict[str, Any]:
    found: dict[str, list[Any]] = {}
    for part in parts:
        for name, value in part.items():
            found.setdefault(name, []).append(value)
    return {
        name: _TOTALS[name](all_) if name in _TOTALS else all_[-1] for name, all_ in found.items()
    }
