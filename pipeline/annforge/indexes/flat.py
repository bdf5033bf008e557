"""`flat`: the vectors themselves, searched exactly, a block at a time."""

from __future__ import annotations

from typing import Any

from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.ingest import ingest_stage
from ..stages.job import Job
from ..storage.sources import Source
from .kind import Kind, Opened, Params, Searcher


class FlatParams(Params):
    kind = "flat"


class FlatSearch(Settings):
    pass


class Flat(Kind[FlatParams, FlatSearch]):
    params, search_params = FlatParams, FlatSearch

    def row_arrays(self, params: FlatParams, source: Source) -> dict[str, tuple[int, Any]]:
        return {"vectors": (source.dim, source.dtype)}

    def plan(self, params: FlatParams, job: Job) -> Plan:
        return [ingest_stage(job, sample_rows=0, store=True)]

    def searcher(self, opened: Opened) -> Searcher[FlatSearch]:
        return lambda queries, k, _: opened.originals().search(opened.kernels, queries, k)


KIND = Flat()
