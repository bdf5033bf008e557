"""`cagra`: a graph of fixed degree, made from each row's nearest."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from pydantic import Field

from ..stages.graph.cagra import CagraMethod
from ..stages.graph.shard import GraphConfig
from ..storage.sources import Source
from .graphs import KnnGraphParams, SearchGraph
from .kind import Notices
from .vamana import PartitionMethod


class CagraParams(KnnGraphParams):
    kind = "cagra"

    graph_degree: int = Field(64, ge=8, le=512, description="Out-edges per node.")
    build_algo: Literal["partition", "nn_descent", "ivf_pq"] = Field(
        "partition",
        description="How the nearest rows are found and ranked. partition is the fastest, and "
        "ranks by distances; the others count detours.",
    )

    def config(self, rows: int) -> GraphConfig:
        method = CagraMethod(self.intermediate_graph_degree, self.build_algo)
        visited_size = min(self.intermediate_graph_degree // 2, 48)
        config = GraphConfig.of(method, rows, self.graph_degree, 1.2, visited_size)
        return replace(config, even_leaves=False, replica_edges=0.35)


class Cagra(SearchGraph[CagraParams]):
    params, fixed_degree = CagraParams, True
    new_rows_method = PartitionMethod()
    late_kernels = "prune", *SearchGraph.late_kernels, "renumber", "reach"

    def resolve_defaults(
        self, params: CagraParams, source: Source, notices: Notices
    ) -> CagraParams:
        return super().resolve_defaults(params.with_intermediate_degree(2), source, notices)


KIND = Cagra()
