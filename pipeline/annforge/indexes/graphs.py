"""What the graph kinds share: their shards, their growth, and beam search."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import Field

from ..errors import InputError
from ..kernels.arrays import NO_ID, Array, Host, TopK, ceil_div, round_up
from ..runtime.budget import Budget
from ..runtime.plan import Plan, Stage
from ..settings import Settings
from ..stages.bitset import Bitset, share_of
from ..stages.checks import graph_checks
from ..stages.edit import Edit
from ..stages.first_pass import first_pass
from ..stages.graph.beam_search import LoadedGraph, StoredGraph
from ..stages.graph.growth import Growth, worth_growing
from ..stages.graph.growth.few_rows import FewRows, are_few
from ..stages.graph.growth.renewal import Renewal
from ..stages.graph.shard import USUAL_FILL, GraphConfig, Method
from ..stages.graph.sharding.fresh import FreshBuild
from ..stages.graph.sharding.pipeline import point_bytes, stored_source, working_bytes
from ..stages.graph.sharding.sizes import fewest_shards
from ..stages.graph.sharding.trial import will_quantize
from ..stages.job import Job
from ..stages.work import copying
from ..storage.blocks import Blocks, most_block_rows
from ..storage.columns import Column
from ..storage.costs import FREE
from ..storage.index import Manifest, StoredIndex
from ..storage.scattered_rows import scattered_cost
from ..storage.sources import Joined, Source
from .kind import Kind, Notices, Params, S, SearchContext, SearchCosts, Searcher, Values

_MOST_ROWS = 2**31 - 1
_WORTH_A_SHARD = 50_000  # rows: below this, sharding costs more than another worker saves
_USUAL_WIDTH = 28  # of those that a gate tries
_CACHE_MISS, _PAGE = 256, 8192  # a row in memory, and in a file, take as long as copying so much
_WIDEST_BEAM, _WIDEST_FILTERED_BEAM = 2048, 8192


class GraphParams(Params):
    graph_degree: int

    @abstractmethod
    def config(self, rows: int) -> GraphConfig: ...


class KnnGraphParams(GraphParams):
    """For graphs that are cut down from a wider k-NN graph."""

    intermediate_graph_degree: int = Field(
        128,
        ge=1,
        le=1024,
        description="Nearest rows found first. It follows a graph_degree that you set.",
    )

    def with_intermediate_degree(self, factor: float) -> Self:
        name = "intermediate_graph_degree"
        if name not in self.model_fields_set and self.changed("graph_degree"):
            return self.model_copy(update={name: math.ceil(factor * self.graph_degree)})
        if self.intermediate_graph_degree < self.graph_degree:
            raise InputError(
                f"intermediate_graph_degree is {self.intermediate_graph_degree}, which is below "
                f"graph_degree; raise it to {self.graph_degree} or more"
            )
        return self


G = TypeVar("G", bound=GraphParams)


class GraphKind(Kind[G, S]):
    independent_rows = False
    late_kernels: tuple[str, ...] = "reverse_edges", "greedy_search", "add_edges"

    def resolve_defaults(self, params: G, source: Source, notices: Notices) -> G:
        _require_graph_size(source.name, source.rows)
        if source.rows <= params.graph_degree:
            notices.append(f"graph_degree shrinks to {source.rows - 1}, as there are no more rows")
        return params

    def shard_count(self, job: Job) -> int:
        return ceil_div(job.rows, job.shard_rows)

    def precision_trial(self, params: G, source: Source) -> Callable[[], bool | None] | None:
        sizes = {self.shard_row_bytes(params, source, quantized) for quantized in (True, False)}
        return partial(will_quantize, source, params.metric) if len(sizes) > 1 else None

    def shard_rows(self, params: G, source: Source, budget: Budget, quantized: bool) -> int:
        per_row = self.shard_row_bytes(params, source, quantized)
        block = min(source.rows, most_block_rows(source.dim))
        fitting = (budget.usable - working_bytes(block, source.dim)) // per_row
        shards = max(1, min(budget.workers, source.rows // _WORTH_A_SHARD))
        if source.rows > fitting:
            fewest = fewest_shards(source.rows, fitting, params.config(source.rows).overlap)
            shards = max(shards, round_up(fewest, budget.workers))
        return ceil_div(source.rows, shards)

    def shard_row_bytes(self, params: G, source: Source, quantized: bool) -> int:
        point = point_bytes(source.dim, source.dtype, params.metric, quantized)
        return params.config(source.rows).bytes_per_row(point, params.metric == "ip")


def _require_graph_size(name: str, rows: int) -> None:
    if rows > _MOST_ROWS:
        raise InputError(
            f"{name} makes {rows:,} rows, and a graph holds {_MOST_ROWS:,}; "
            "split it over several indexes"
        )


class GraphSearch(Settings):
    search_width: int = Field(
        128, ge=1, description="Graphs: candidates kept while searching, and at least k."
    )


class GraphSearcher(Searcher[GraphSearch]):
    def search(self, queries: Array, k: int, settings: GraphSearch, allowed: Bitset | None) -> TopK:
        return self.search_from_rows(None, queries, k, settings, allowed)

    def search_from_rows(
        self,
        rows: Array | None,
        queries: Array,
        k: int,
        settings: GraphSearch,
        allowed: Bitset | None,
    ) -> TopK:
        """A filtered search passes through any row, so its beam must hold enough allowed ones."""
        least = int(3 * k / share_of(allowed)) if allowed else k
        if allowed and least > _WIDEST_FILTERED_BEAM:
            return self.exhaustive(queries, k, settings, allowed)
        width = min(max(settings.search_width, least), self._manifest.rows)
        return self._graph.search(queries, k, width, allowed, rows)

    @cached_property
    def _graph(self) -> LoadedGraph | StoredGraph:
        context, room = self._context, self._context.budget.usable // 2
        if context.few_queries and not LoadedGraph.fits(context.index, room):
            return StoredGraph(context.index, self._kernels, room, context.budget.device == "cuda")
        return LoadedGraph(context.index, self._kernels, room)


class SearchGraph(GraphKind[G, GraphSearch]):
    search_params, search_setting = GraphSearch, "search_width"
    keeps_sample = True
    query_cost_exponent = 0.1
    fixed_degree = False  # if true, an extend fills every slot of a new row
    new_rows_method: Method  # when a graph grows, it builds a small one of the new rows alone

    def columns(self, params: G, source: Source) -> dict[str, Column]:
        return {
            "vectors": Column(source.dim, source.dtype),
            "graph": Column(params.graph_degree, np.uint32, rewritten=True),
            "pinned": Column(1, np.uint16, rewritten=True),
        }

    def plan(self, params: G, job: Job) -> Plan:
        return FreshBuild(job, params.config(job.rows)).plan()

    def extension(self, params: G, job: Job) -> Plan:
        assert job.base
        rows = Joined([job.base.arrays.source("vectors"), stored_source(job).source])
        _require_graph_size(job.source.name, rows.rows)
        arrays = replace(job.arrays, blocks=Blocks(rows.rows, job.blocks.size))
        whole = replace(job, source=rows, arrays=arrays)
        build = self._adding_to(job.base, params, whole)
        if isinstance(build, Growth) and are_few(job.base, job.rows):
            build = FewRows(**vars(build), index=job.base)
        building = build.plan(store_vectors=False)
        resizing = Stage("make room", partial(self._resize, params, whole), 1, 0, on_device=False)
        return [replace(first_pass(job, 0, store=True), name="store"), resizing, *building]

    def renewal(self, params: G, job: Job, edit: Edit) -> Plan:
        config = params.config(job.rows)
        return Renewal(job, config, edit, self.new_rows_method, self.fixed_degree).plan()

    def most_churn(self, params: G) -> tuple[float, float]:
        """A new long row gains few of the MIPS edges that a build would give it."""
        return (0.15, 0.15) if params.metric == "ip" else (0.25, 1)

    def keeps_first(self, first: StoredIndex, rows: int) -> bool:
        return worth_growing(first.manifest.rows, rows)

    def merge_by_rebuild(self, params: G, job: Job, first: StoredIndex) -> Plan:
        return self._adding_to(first, params, job).plan()

    def usual_statistics(self, params: G, rows: int) -> dict[str, Any]:
        degree = min(params.graph_degree, rows - 1)
        edges = round(rows * degree * (1 if self.fixed_degree else USUAL_FILL))
        graph = {"entry": 0, "edges": edges, "largest_degree": degree}
        return super().usual_statistics(params, rows) | graph

    def searcher(self, context: SearchContext) -> GraphSearcher:
        return GraphSearcher(context)

    def search_costs(self, index: StoredIndex, queries: int, budget: Budget) -> SearchCosts:
        """A step expands one node for each query, and about half of its edges lead to new rows."""
        arrays, manifest = index.arrays, index.manifest
        steps = _USUAL_WIDTH + math.log2(manifest.rows) / 2
        met = queries * manifest.params["graph_degree"] / 2
        if LoadedGraph.fits(index, budget.usable // 2):
            searching = copying(steps * met * (manifest.dim + _CACHE_MISS))
            return SearchCosts(arrays.reading_cost("vectors", "graph"), searching)
        step = scattered_cost(arrays, "graph", queries) + scattered_cost(arrays, "vectors", met)
        return SearchCosts(FREE, steps * (step + copying(met * _PAGE)))

    def search_range(self, manifest: Manifest, k: int) -> tuple[int, int]:
        return k, max(_WIDEST_BEAM, 4 * k)

    def recall_remedy(self, manifest: Manifest) -> str:
        return "raise graph_degree"

    def tuning_grid(self, source: Source) -> list[Values]:
        return [{"graph_degree": degree} for degree in (32, 64, 16)]

    def serving_grid(self, source: Source) -> list[list[Values]]:
        return [[each] for each in self.tuning_grid(source)[: 1 if self.fixed_degree else None]]

    def setting_for_all_rows(self, value: float, share: float, nearest: int) -> float:
        """A wide beam fills with rows beyond the nearest, of which the trial lacked most."""
        return value / share ** (0.25 + 0.65 * value / (value + 2 * nearest))

    def checks(self, index: StoredIndex, memory_bytes: int) -> Plan:
        return [*super().checks(index, memory_bytes), *graph_checks(index, memory_bytes)]

    def histograms(self, index: StoredIndex) -> dict[str, Host]:
        most = index.manifest.params["graph_degree"]
        degrees = ((edges != NO_ID).sum(axis=1) for edges in index.arrays.stream("graph"))
        counts = [np.bincount(each, minlength=most + 1) for each in degrees]
        return {"Rows, by their out-degree": np.sum(counts, axis=0)}

    def _adding_to(self, old: StoredIndex, params: G, job: Job) -> Growth | FreshBuild:
        """The job's source is all the rows, the old ones first."""
        config = params.config(job.rows)
        if not self.keeps_first(old, job.rows):
            return FreshBuild(job, config)
        return Growth(job, config, old.arrays, self.new_rows_method, self.fixed_degree)

    def _resize(self, params: G, whole: Job, _: int) -> None:
        for name, column in self.columns(params, whole.source).items():
            if column.rewritten:
                whole.arrays.create(name, column.width, column.dtype)
