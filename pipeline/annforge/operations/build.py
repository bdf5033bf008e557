"""A new index from a source."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from pydantic import Field

from ..errors import InputError
from ..indexes import kind_named
from ..indexes.kind import Params
from ..runtime.plan import Plan
from ..stages.job import Job
from ..storage.files import PathLike, Place, is_within, place_of
from ..storage.sources import open_ids, open_source
from .writer import WriteOptions, Writer


class SourceOptions(WriteOptions):
    array: str | None = Field(None, description="The array to read, if SOURCE is a Zarr group.")
    ids: Any = Field(
        None,
        description="Your own ids: an array in SOURCE's group, or a path. Default: row numbers.",
    )


class BuildOptions(SourceOptions):
    seed: int = Field(0, ge=0, description="Seeds every random choice.")


class SourceWriter(Writer):
    """One that reads a user's source."""

    def __init__(self, source: Any, index: PathLike, options: SourceOptions) -> None:
        self.path, self.options, self._notices = place_of(index), options, []
        self._source = self._given = open_source(source, options.array)
        self._ids = None if options.ids is None else open_ids(options.ids, self._source)
        if self._source.is_float64:
            self._notices.append("the source is float64, and is indexed as float32")
        if self._source.path and is_within(self.path, self._source.path):
            raise InputError(f"the index would be inside the source {self._source.path}; move it")

    @cached_property
    def _read_as(self) -> list[str]:
        return [source.identity() for source in (self._given, self._ids) if source]

    @property
    def _record(self) -> dict[str, Any]:
        return {**self._given.record(), "identity": self._read_as}

    def _inputs(self) -> list[Place]:
        return [source.path for source in (self._given, self._ids) if source and source.path]

    def _require_unchanged(self) -> None:
        for source, identity in zip((self._given, self._ids), self._read_as, strict=False):
            if source and source.path and source.identity() != identity:
                raise InputError(f"{source.name} changed while it was read; run this again")


class Builder(SourceWriter):
    def __init__(self, source: Any, index: PathLike, params: Params, options: BuildOptions) -> None:
        if not isinstance(params, Params) or not hasattr(params, "kind"):
            raise InputError(f"params cannot be {params!r}; pass VamanaParams(...) or its like")
        super().__init__(source, index, options)
        if params.changed("metric_arg") and str(params.metric) != "minkowski":
            self._notices.append(f"metric_arg has no effect under {params.metric}")
        if self._ids and not params.adds_rows:
            raise InputError("this build adds no rows, so it takes no ids; give them to extend")
        self._params = kind_named(params.kind).fit(params, self._source, self._notices)
        self._seed = options.seed

    def _plan(self, job: Job) -> Plan:
        return kind_named(self._params.kind).plan(self._params, job)

    def _identity(self) -> list[Any]:
        return [self._read_as, self._params.kind, self._params.model_dump(), self._seed]

    def _sources(self) -> list[dict[str, Any]]:
        return [self._record] if self._params.adds_rows else []
