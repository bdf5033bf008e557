"""`vamana`: DiskANN's graph, built by the partition method and searched by beam search."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from ..errors import InputError
from ..kernels.arrays import Array, Best
from ..runtime.budget import Budget
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.allowed import Allowed, bits_on, share_of
from ..stages.graph.effort import Effort
from ..stages.graph.plan import graph_plan, point_bytes, working_bytes
from ..stages.graph.regions import shard_overlap
from ..stages.job import Job
from ..stages.metrics import as_compared
from ..storage.arrays import concatenated
from ..storage.blocks import most_block_rows
from ..storage.files import PathText
from ..storage.pivots import read_pivots
from ..storage.sources import Source
from .kind import Kind, Notices, Opened, Params, Searcher

_MOST_ROWS = 2**31 - 1
_INSERT_ONLY = ("queue_size", "max_fraction", "batch_base", "reverse_batchsize")
_SMALLEST_SHARD = 256
_WIDEST_FILTERED_BEAM = 8192
_WORTH_A_SHARD = 250_000  # rows: below this, sharding costs more than another worker saves


class VamanaParams(Params):
    kind = "vamana"

    method: Literal["partition"] = Field("partition", description="How a shard's graph is built.")
    graph_degree: int = Field(32, ge=8, le=512, description="Most out-edges per node (R).")
    visited_size: int = Field(
        64, ge=1, description="Build effort: a graph as good as insertion with this list size (L)."
    )
    alpha: float = Field(1.2, ge=1, le=100, description="Pruning slack; more keeps more edges.")
    vamana_iters: float = Field(
        1.0, ge=1, le=100, description="Independent carvings; fractions are allowed."
    )
    codebooks: PathText | None = Field(
        None, description="Prefix of DiskANN PQ pivots that diskann-ssd exports encode with."
    )
    queue_size: int = Field(127, ge=1, description="For insertion only; reported as unused.")
    max_fraction: float = Field(0.06, gt=0, le=1, description="For insertion only.")
    batch_base: float = Field(2.0, gt=1, description="For insertion only.")
    reverse_batchsize: int = Field(1_000_000, ge=1, description="For insertion only.")

    @field_validator("queue_size")
    @classmethod
    def _one_below_a_power_of_two(cls, size: int) -> int:
        if size & (size + 1):
            raise ValueError("it must be a power of two less one, such as 127 or 255")
        return size

    def effort(self, rows: int) -> Effort:
        return Effort.like_insertion(
            rows, self.graph_degree, self.alpha, self.visited_size, self.vamana_iters
        )


class VamanaSearch(Settings):
    search_width: int = Field(
        128, ge=1, description="Graphs: candidates kept while searching, and at least k."
    )


class GraphSearcher(Searcher[VamanaSearch]):
    def __init__(self, opened: Opened) -> None:
        super().__init__(opened)
        kernels, arrays, known = self._kernels, self._arrays, self._manifest
        compared = (as_compared(kernels, rows, known.metric) for rows in arrays.stream("vectors"))
        room = opened.budget.usable // 2
        self._vectors = kernels.put(concatenated(map(kernels.get, compared), known.rows, room))
        self._graph = kernels.put(concatenated(arrays.stream("graph"), known.rows, room))

    def search(
        self, queries: Array, k: int, settings: VamanaSearch, allowed: Allowed | None
    ) -> Best:
        """A filtered walk passes through any row, so its beam must hold enough allowed ones."""
        kernels, known = self._kernels, self._manifest
        least = int(3 * k / share_of(allowed)) if allowed else k
        if allowed and least > _WIDEST_FILTERED_BEAM:
            return self.exhaustive(queries, k, settings, allowed)
        best, width = Best.empty(kernels.xp, len(queries), k), max(settings.search_width, least)
        kernels.beam_search(
            queries, self._vectors, self._graph, known.statistics["entry"], min(width, known.rows),
            known.metric == "ip", best, bits_on(kernels, allowed),
        )  # fmt: skip
        return best


class Vamana(Kind[VamanaParams, VamanaSearch]):
    params, search_params, copies_rows = VamanaParams, VamanaSearch, False

    def fit(self, params: VamanaParams, source: Source, notices: Notices) -> VamanaParams:
        if source.rows > _MOST_ROWS:
            raise InputError(
                f"{source.name} has {source.rows:,} rows, and a graph holds {_MOST_ROWS:,}; "
                "split it over several indexes"
            )
        if params.codebooks:
            read_pivots(params.codebooks, source.dim + (params.metric == "ip"))
        if unused := params.changed(*_INSERT_ONLY):
            notices.append(f"the partition method has no use for {', '.join(unused)}")
        if source.rows <= params.graph_degree:
            notices.append(f"graph_degree shrinks to {source.rows - 1}, as there are no more rows")
        return params

    def shard_rows(self, params: VamanaParams, source: Source, budget: Budget) -> int:
        point = point_bytes(source.dim, source.dtype, params.metric)
        per_row = params.effort(source.rows).bytes_per_row(point, params.metric == "ip")
        block = min(source.rows, most_block_rows(source.dim))
        fitting = (budget.usable - working_bytes(block, source.dim)) // per_row
        shards = max(1, min(budget.workers, source.rows // _WORTH_A_SHARD))
        if source.rows > fitting:
            owned = max(fitting // shard_overlap(source.rows), _SMALLEST_SHARD)
            shards = max(shards, -(-source.rows // owned // budget.workers) * budget.workers)
        return -(-source.rows // shards)

    def row_arrays(self, params: VamanaParams, source: Source) -> dict[str, tuple[int, Any]]:
        return {"vectors": (source.dim, source.dtype), "graph": (params.graph_degree, np.uint32)}

    def plan(self, params: VamanaParams, job: Job) -> Plan:
        return graph_plan(job, params.effort(job.rows))

    def extension(self, params: VamanaParams, job: Job) -> Plan:
        raise InputError("a vamana index cannot be extended; build it again with all the rows")

    def searcher(self, opened: Opened) -> GraphSearcher:
        return GraphSearcher(opened)


KIND = Vamana()
