"""More rows for an index. What it holds already stays in place."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..indexes import kind_named
from ..indexes.kind import Params
from ..runtime.plan import Plan
from ..stages.ids import form_of
from ..stages.job import Job
from ..storage.files import PathLike
from ..storage.index import Manifest, StoredIndex, open_index
from ..storage.sources import Joined
from .build import SourceOptions, SourceWriter
from .writer import params_of


class Extender(SourceWriter):
    def __init__(self, index: PathLike, source: Any, options: SourceOptions) -> None:
        self._base = self._replaces = open_index(index)
        super().__init__(source, index, options)
        known, given = self._base.manifest, self._given
        self._known, self._params, self._seed = known, params_of(known), known.seed
        if given.dim != known.dim:
            raise InputError(
                f"{given.name} has {given.dim} dimensions, but {self.path} has {known.dim}; "
                "give rows from the same embedding model"
            )
        if not np.can_cast(given.dtype, known.dtype):
            raise InputError(
                f"{given.name} holds {given.dtype}, but {self.path} holds {known.dtype}; "
                "convert the rows, or build an index of them and merge the two"
            )
        if known.rows and known.ids != form_of(self._ids):
            if known.ids:
                raise InputError(f"{self.path} has your own ids, as {known.ids}; give such --ids")
            raise InputError(f"{self.path} has row numbers as ids; drop --ids")
        self._source = Joined([given], known.dtype)

    def require_made_with(self, params: Params) -> None:
        """An extend cannot change parameters, so a job that says otherwise is refused."""
        held = {"kind": self._known.kind, **self._known.params}
        asked = {
            "kind": params.kind,
            **params.model_dump(include=set(params.changed(*params.model_fields_set))),
        }
        for name, value in asked.items():
            if held[name] != value:
                raise InputError(
                    f"{self.path} was built with {name} = {held[name]!r}, not {value!r}; "
                    "change the job, or build another index"
                )

    def _plan(self, job: Job) -> Plan:
        return kind_named(self._params.kind).extension(self._params, job)

    @cached_property
    def finished(self) -> StoredIndex | None:
        """The same file again is the same job again. The same array again is more rows."""
        last = self._known.sources[-1].get("identity") if self._known.sources else None
        return self._base if self._given.path and last == self._read_as else None

    def _identity(self) -> list[Any]:
        return [self._read_as, self._known.job]

    def _sources(self) -> list[dict[str, Any]]:
        return [*self._known.sources, self._record]

    def _inherited(self) -> list[Manifest]:
        return [self._known]
