"""More rows for an index. What it holds already stays in place."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import DamagedIndexError, InputError
from ..indexes import kind_named
from ..indexes.kind import Params
from ..runtime.plan import Plan
from ..runtime.runner import Runner
from ..stages.ids import form_of
from ..stages.job import Job
from ..storage.damage import index_damage, lost_chunks
from ..storage.files import PathLike
from ..storage.index import Manifest, open_index
from ..storage.provenance import ranges_of
from ..storage.sources import Joined
from ..storage.windows import rows_of
from .build import SourceOptions, SourceWriter
from .new_rows import NewRows
from .writer import params_of

REPAIR_EXTENDED = "restore it, or remove it and build it again from all its sources"


class Extender(SourceWriter):
    def __init__(
        self, index: PathLike, source: Any, options: SourceOptions, scheduled: bool = False
    ) -> None:
        self._base = self._replaces = self._index = open_index(index)
        self._scheduled = scheduled
        super().__init__(source, index, options)
        manifest, given = self._base.manifest, self._given
        self._known, self._params, self._seed = manifest, params_of(manifest), manifest.seed
        if given.dim != manifest.dim:
            raise InputError(
                f"{given.name} has {given.dim} dimensions, but {self.path} has {manifest.dim}; "
                "give rows from the same embedding model"
            )
        if not np.can_cast(given.dtype, manifest.dtype):
            raise InputError(
                f"{given.name} holds {given.dtype}, but {self.path} holds {manifest.dtype}; "
                "convert the rows, or build an index of them and merge the two"
            )
        if manifest.rows and manifest.ids != form_of(self._ids):
            if manifest.ids:
                raise InputError(
                    f"{self.path} has your own ids, as {manifest.ids}; give such --ids"
                )
            raise InputError(f"{self.path} has row numbers as ids; drop --ids")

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

    def prepare(self, runner: Runner) -> None:
        """Files that the index holds are passed over. The same array again is more rows."""
        given, ids = self._given, self._given_ids
        if given.path:
            new = NewRows(self._index, given, ids, self._scheduled)
            self._files = new.among(self._files, runner)
        if problems := (lost_chunks if self._files else index_damage)(self._index):
            raise DamagedIndexError(f"the index is damaged: {problems[0]}; {REPAIR_EXTENDED}")
        if not self._files:
            self.finished = self._index
            return
        ranges = ranges_of(given, self._files)
        self._source = Joined([rows_of(given, ranges)], self._known.dtype)
        self._ids = ids and rows_of(ids, ranges)
        self._skip_bad_rows(runner)

    def _identity(self) -> list[Any]:
        return [self._read_as, self._known.job]

    def _sources(self) -> list[dict[str, Any]]:
        return [*self._known.sources, self._record]

    def _inherited(self) -> list[Manifest]:
        return [self._known]
