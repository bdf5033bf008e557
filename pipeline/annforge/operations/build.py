"""A new index from a source."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

from pydantic import Field

from ..errors import InputError
from ..indexes import kind_named
from ..indexes.kind import Params
from ..runtime.plan import Plan
from ..runtime.runner import Outcome, Runner
from ..stages.bad_rows import bad_rows_stage
from ..stages.job import Job
from ..storage.blocks import Blocks
from ..storage.checked_sources import Checksummed
from ..storage.files import Location, PathLike, is_within, location_of
from ..storage.index import StoredIndex
from ..storage.provenance import (
    FileRows,
    contents_of,
    file_edges,
    files_of,
    held_in,
    require_unchanged,
)
from ..storage.sources import Source, Without, open_ids, open_source
from .compare import cases_of, same_rows
from .originals import matches
from .writer import WriteOptions, Writer


class SourceOptions(WriteOptions):
    array: str | None = Field(
        None, description="The array, dataset or column of vectors, if SOURCE has several."
    )
    ids: Any = Field(
        None,
        description="Your own ids: a column or array of SOURCE, or a path. Default: row numbers.",
    )
    on_bad_row: Literal["fail", "skip"] = Field(
        "fail", description="For a row that is null, ragged or not finite. Others keep their ids."
    )


class BuildOptions(SourceOptions):
    seed: int = Field(0, ge=0, description="Seeds every random choice.")


class SourceWriter(Writer):
    """One that reads a user's source."""

    def __init__(self, source: Any, index: PathLike, options: SourceOptions) -> None:
        self.path, self.options, self._notices = location_of(index), options, []
        self._source = self._given = open_source(source, options.array)
        self._ids = None if options.ids is None else open_ids(options.ids, self._source)
        self._given_ids = self._ids
        self._notices += dict.fromkeys(text for each in self._read for text in each.notices)
        self._skips = options.on_bad_row == "skip"
        self._skipped = list[int]()
        if self._source.converted:
            self._notices.append(
                f"the source is {self._source.converted}, and is indexed as float32"
            )
        if self._source.path and is_within(self.path, self._source.path):
            raise InputError(f"the index would be inside the source {self._source.path}; move it")

    def _skip_bad_rows(self, runner: Runner) -> None:
        if self._skips:
            outcome = runner.run([bad_rows_stage(self._source, self._params.metric)])
            self._skipped = outcome.statistics["skipped"]
        if self._skipped:
            named = "; ".join(map(self._source.where, self._skipped[:5]))
            self._notices.append(
                f"{len(self._skipped):,} bad rows are skipped, starting with {named}"
            )
            self._source = Without(self._source, self._skipped)
            self._ids = self._ids and Without(self._ids, self._skipped)

    def unsaved_sources(self) -> list[Any]:
        return [] if self._given.path else [self._given]

    @property
    def _read(self) -> list[Source]:
        return [source for source in (self._given, self._given_ids) if source]

    @cached_property
    def _read_as(self) -> list[str]:
        return [source.identity() for source in self._read]

    @cached_property
    def _files(self) -> list[FileRows]:
        """Those whose rows are written."""
        return files_of(self._given, self._given_ids)

    @property
    def _record(self) -> dict[str, Any]:
        own = {"rows": self._source.rows, "skipped": self._skipped, "identity": self._read_as}
        return self._given.record() | own

    def _stamps(self) -> Any:
        return self._files

    def _inputs(self) -> list[Location]:
        return [place for source in self._read for place in source.places]

    def _as_read(self, source: Source, blocks: Blocks) -> Source:
        return Checksummed(source, blocks, file_edges(self._files, self._skipped))

    def _sources_as_read(self, job: Job, outcome: Outcome) -> list[dict[str, Any]]:
        require_unchanged(self._read, self._read_as)
        if not (records := self._sources()):
            return records
        assert isinstance(job.source, Checksummed)
        # An array that is computed anew for each pass may differ in its last bits.
        checksums = job.source.checksums(outcome.receipts, strict=bool(self._given.path))
        dtype = job.source.dtype.name
        contents = contents_of(self._files, self._skipped, job.blocks.size, dtype, checksums)
        learnt = {"fingerprint": job.source.fingerprint(), "contents": contents}
        return [*records[:-1], records[-1] | learnt]


class Builder(SourceWriter):
    def __init__(self, source: Any, index: PathLike, params: Params, options: BuildOptions) -> None:
        if not isinstance(params, Params) or not hasattr(params, "kind"):
            raise InputError(f"params cannot be {params!r}; pass VamanaParams(...) or its like")
        super().__init__(source, index, options)
        if params.changed("metric_arg") and str(params.metric) != "minkowski":
            self._notices.append(f"metric_arg has no effect under {params.metric}")
        if self._ids and not params.adds_rows:
            raise InputError("this build adds no rows, so it takes no ids; give them to extend")
        self._params = kind_named(params.kind).resolve_defaults(params, self._source, self._notices)
        self._seed, self._asked = options.seed, params

    def prepare(self, runner: Runner) -> None:
        super().prepare(runner)
        if not self.finished:
            self._skip_bad_rows(runner)
        if self._skipped:
            self._params = kind_named(self._params.kind).resolve_defaults(
                self._asked, self._source, []
            )

    def _has_same_rows(self, earlier: StoredIndex, runner: Runner) -> bool:
        """The key has the files' sizes and times, which a copy can keep."""
        if not earlier.manifest.sources:  # it was only trained, so there is nothing to compare
            return not self.options.overwrite
        (record,) = earlier.manifest.sources
        if not (held := list(held_in(record))):  # format 1 knows only the first and last rows
            return matches(record, self._given, [(0, self._given.rows)])
        if [each.file.rows for each in held] != [file.rows for file in self._files]:
            return False
        pairs = zip(cases_of(held), self._files, strict=True)
        cases = [case for case, file in pairs if case.held.file != file]
        return all(same_rows(runner, earlier, self._given, self._given_ids, cases))

    def _plan(self, job: Job) -> Plan:
        return kind_named(self._params.kind).plan(self._params, job)

    def _identity(self) -> list[Any]:
        return [self._read_as, self._params.kind, self._params.model_dump(), self._seed]

    def _sources(self) -> list[dict[str, Any]]:
        return [self._record] if self._params.adds_rows else []
