"""`vamana`: DiskANN's graph, built by the partition method or by insertion."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, field_validator

from ..errors import InputError
from ..stages.graph.effort import Effort, Method
from ..stages.graph.insertion import Insertion
from ..stages.graph.partition import Partition
from ..storage.files import PathText
from ..storage.pivots import read_pivots
from ..storage.sources import Source
from .graphs import GraphParams, SearchGraph
from .kind import Notices, Values

_INSERT_ONLY = ("queue_size", "max_fraction", "batch_base", "reverse_batchsize")


class VamanaParams(GraphParams):
    kind = "vamana"

    method: Literal["partition", "insert"] = Field(
        "partition", description="How a shard's graph is built. partition is several times faster."
    )
    graph_degree: int = Field(32, ge=8, le=512, description="Most out-edges per node (R).")
    visited_size: int = Field(
        64, ge=1, description="Nodes that an insertion expands (L); for partition, as much effort."
    )
    alpha: float = Field(1.2, ge=1, le=100, description="Pruning slack; more keeps more edges.")
    vamana_iters: float = Field(
        1.0, ge=1, le=100, description="Passes, or independent carvings; fractions are allowed."
    )
    codebooks: PathText | None = Field(
        None, description="Prefix of DiskANN PQ pivots that diskann-ssd exports encode with."
    )
    queue_size: int = Field(
        127, ge=1, description="insert: above visited_size. Its nearer half is pruned too."
    )
    max_fraction: float = Field(0.06, gt=0, le=1, description="insert: the largest batch's share.")
    batch_base: float = Field(2.0, gt=1, description="insert: the factor that batches grow by.")
    reverse_batchsize: int = Field(
        1_000_000, ge=1, description="insert: reverse edges that are added at a time."
    )

    @field_validator("queue_size")
    @classmethod
    def _one_below_a_power_of_two(cls, size: int) -> int:
        if size & (size + 1):
            raise ValueError("it must be a power of two less one, such as 127 or 255")
        return size

    def effort(self, rows: int) -> Effort:
        method: Method = Partition()
        if self.method == "insert":
            own = (getattr(self, name) for name in _INSERT_ONLY)
            method = Insertion(self.visited_size, self.vamana_iters, *own)
        shared = self.graph_degree, self.alpha, self.visited_size, self.vamana_iters
        return Effort.like_insertion(method, rows, *shared)


class Vamana(SearchGraph[VamanaParams]):
    params, auto_tune_rank = VamanaParams, 1

    def resolve_defaults(
        self, params: VamanaParams, source: Source, notices: Notices
    ) -> VamanaParams:
        if params.codebooks:
            read_pivots(params.codebooks, source.dim + (params.metric == "ip"))
        if params.method == "partition" and (unused := params.changed(*_INSERT_ONLY)):
            notices.append(f"the partition method has no use for {', '.join(unused)}")
        if params.method == "insert":
            params = _with_a_long_enough_queue(params, notices)
        return super().resolve_defaults(params, source, notices)

    def tuning_grid(self, source: Source) -> list[Values]:
        grid = super().tuning_grid(source)
        return [each | {"visited_size": 2 * each["graph_degree"]} for each in grid]


def _with_a_long_enough_queue(params: VamanaParams, notices: Notices) -> VamanaParams:
    least = 2 ** (params.visited_size + 1).bit_length() - 1
    if max(least, params.queue_size) > 511:
        raise InputError("insertion keeps at most 511 candidates; lower visited_size or queue_size")
    if params.queue_size > params.visited_size:
        return params
    if params.changed("queue_size"):
        raise InputError(f"queue_size must be above visited_size; raise it to {least}")
    notices.append(f"queue_size grows to {least}, to be above visited_size")
    return params.model_copy(update={"queue_size": least})


KIND = Vamana()
