"""More rows for an index. What it holds already stays in place."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..indexes import kind_named
from ..runtime.plan import Plan
from ..stages.job import Job
from ..storage.files import PathLike
from ..storage.index import Manifest, open_index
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
        if known.rows and bool(known.ids) != bool(self._ids):
            has, remedy = ("your own ids", "give") if known.ids else ("row numbers as ids", "drop")
            raise InputError(f"{self.path} has {has}; {remedy} --ids")
        self._source = Joined([given], known.dtype)

    def _plan(self, job: Job) -> Plan:
        return kind_named(self._params.kind).extension(self._params, job)

    def _sources(self) -> list[dict[str, Any]]:
        return [*self._known.sources, self._given.record()]

    def _inherited(self) -> list[Manifest]:
        return [self._known]
