"""`nn-descent`: every row's nearest rows, with their distances.

Such a graph need not be connected, so queries are answered exactly, from the stored vectors.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field

from ..errors import InputError
from ..kernels.arrays import Array, TopK
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.bitset import Bitset
from ..stages.graph.nn_descent import Descent, KnnGraphBuild, NnDescentMethod, vector_bytes
from ..stages.graph.shard import GraphConfig
from ..stages.job import Job
from ..storage.columns import Column
from ..storage.sources import Source
from .graphs import GraphKind, KnnGraphParams
from .kind import Notices, SearchContext, Searcher, Values


class NnDescentParams(KnnGraphParams):
    kind = "nn-descent"

    graph_degree: int = Field(64, ge=1, le=512, description="Neighbours per row, besides itself.")
    max_iterations: int = Field(20, ge=0, description="Most rounds after the leaves.")
    termination_threshold: float = Field(
        1e-4,
        ge=0,
        le=1,
        description="Skip rounds that would change under 100 times this share of edges. "
        "0 cuts nothing short.",
    )

    def config(self, rows: int) -> GraphConfig:
        width = max(self.intermediate_graph_degree, 16)  # a shorter list has too few to compare
        method = NnDescentMethod(Descent(self.max_iterations, self.termination_threshold), width)
        config = GraphConfig.of(method, rows, self.graph_degree, alpha=1.0, visited_size=32)
        # A search can go round an edge that no shard found, but a k-NN list simply lacks it.
        return replace(config, even_leaves=False, overlap=1.5, replica_edges=0.5)


class NoSettings(Settings):
    pass


class ExactSearcher(Searcher[NoSettings]):
    def search(self, queries: Array, k: int, settings: NoSettings, allowed: Bitset | None) -> TopK:
        return self.exhaustive(queries, k, settings, allowed)


class NnDescent(GraphKind[NnDescentParams, NoSettings]):
    params, search_params = NnDescentParams, NoSettings
    late_kernels = "nearest_in_leaves", *GraphKind.late_kernels

    def resolve_defaults(
        self, params: NnDescentParams, source: Source, notices: Notices
    ) -> NnDescentParams:
        return super().resolve_defaults(params.with_intermediate_degree(1.5), source, notices)

    def shard_row_bytes(self, params: NnDescentParams, source: Source, quantized: bool) -> int:
        building = super().shard_row_bytes(params, source, quantized)
        return building + vector_bytes(source, params.metric)

    def columns(self, params: NnDescentParams, source: Source) -> dict[str, Column]:
        return {
            "vectors": Column(source.dim, source.dtype),
            "neighbours": Column(params.graph_degree, np.int32),
            "distances": Column(params.graph_degree, np.float32),
        }

    def plan(self, params: NnDescentParams, job: Job) -> Plan:
        return KnnGraphBuild(job, params.config(job.rows)).plan()

    def extension(self, params: NnDescentParams, job: Job) -> Plan:
        raise InputError(
            "an nn-descent index cannot be extended; build one of the new rows, and merge the two"
        )

    def searcher(self, context: SearchContext) -> ExactSearcher:
        return ExactSearcher(context)

    def tuning_grid(self, source: Source) -> list[Values]:
        raise InputError(
            "nn-descent has no search to tune; build it with the graph_degree that you need"
        )


KIND = NnDescent()
