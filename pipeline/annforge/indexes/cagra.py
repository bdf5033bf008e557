"""`cagra`: a graph of fixed degree, made from each row's nearest by their ranks alone."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ..stages.graph.detours import Detours
from ..stages.graph.effort import Effort
from ..storage.sources import Source
from .graphs import FromNearestParams, SearchGraph
from .kind import Notices


class CagraParams(FromNearestParams):
    kind = "cagra"

    graph_degree: int = Field(64, ge=8, le=512, description="Out-edges per node.")
    build_algo: Literal["partition", "nn_descent", "ivf_pq"] = Field(
        "partition", description="How the nearest rows are found. partition is the fastest."
    )

    def effort(self, rows: int) -> Effort:
        method = Detours(self.intermediate_graph_degree, self.build_algo)
        return Effort.like_insertion(
            method, rows, self.graph_degree, 1.2, min(self.intermediate_graph_degree // 2, 48), 1
        )


class Cagra(SearchGraph[CagraParams]):
    params, fixed_degree = CagraParams, True

    def resolve_defaults(
        self, params: CagraParams, source: Source, notices: Notices
    ) -> CagraParams:
        return super().resolve_defaults(params.with_room(2), source, notices)


KIND = Cagra()
