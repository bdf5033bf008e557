"""`flat`: the vectors themselves, searched exactly, a block at a time."""

from __future__ import annotations

from ..kernels.arrays import Array, TopK
from ..runtime.plan import Plan
from ..stages.bitset import Bitset
from ..stages.first_pass import first_pass
from ..stages.job import Job
from ..stages.metrics import metric_of
from ..storage.columns import Column
from ..storage.sources import Source
from .kind import AnyMetricParams, AnyMetricSearch, Kind, SearchContext, Searcher


class FlatParams(AnyMetricParams):
    kind = "flat"


class FlatSearcher(Searcher[AnyMetricSearch]):
    def search(
        self, queries: Array, k: int, settings: AnyMetricSearch, allowed: Bitset | None
    ) -> TopK:
        metric = metric_of(self._manifest.params, settings.metric_udf)
        return self._context.originals().search(self._kernels, queries, k, allowed, metric)

    exhaustive = search


class Flat(Kind[FlatParams, AnyMetricSearch]):
    params, search_params = FlatParams, AnyMetricSearch

    def columns(self, params: FlatParams, source: Source) -> dict[str, Column]:
        return {"vectors": Column(source.dim, source.dtype)}

    def plan(self, params: FlatParams, job: Job) -> Plan:
        return [first_pass(job, sample_rows=0, store=True)]

    extension = plan

    def searcher(self, context: SearchContext) -> FlatSearcher:
        return FlatSearcher(context)


KIND = Flat()
