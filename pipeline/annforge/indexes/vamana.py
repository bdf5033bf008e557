"""`vamana`: DiskANN's graph, built by the partition method or by insertion.

A build runs these stages, which `stages/graph/sharding/` has in `pipeline.py` and `fresh.py`:

1. Read: check and store the vectors, and draw a sample.
2. Train partition: from the sample, choose the scalar quantizer, the entry point, and a centroid
   for each shard.
3. Assign: each row goes to its primary shard, and replicas of it to the shards that it lies near.
4. Build subgraph: in each shard, `PartitionMethod.build` below gives the primary rows their edges.
   A replica gets only a few, to the near rows that its primary shard lacks.
5. Merge: each row keeps its best edges from all its shards. Pinned edges come first, then those
   that RobustPrune keeps at alpha = 1, and then the nearest of the rest.

With only one shard there is nothing to assign or merge.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_serializer

from ..errors import InputError
from ..kernels.arrays import list_width
from ..kernels.packed_edges import Edges, Tier
from ..runtime.plan import Plan
from ..stages.edit import Edit
from ..stages.graph.insertion import Insertion
from ..stages.graph.labels import SLOTS_PER_LABEL, LabelledBuild
from ..stages.graph.pipnn import ball_carving, leaf_knn
from ..stages.graph.repair.inner_product import with_mips_edges
from ..stages.graph.repair.long_range import long_range_edges
from ..stages.graph.repair.reachability import repair
from ..stages.graph.shard import GraphConfig, Method, ShardContext, Subgraph, add_to_each
from ..stages.job import Job
from ..storage.files import PathText
from ..storage.index import StoredIndex
from ..storage.pivots import read_pivots
from ..storage.sources import Source
from .graphs import GraphParams, SearchGraph
from .kind import Notices, Values

_INSERT_ONLY = ("queue_size", "max_fraction", "batch_base", "reverse_batchsize")
_SLOTS_THAT_PRUNING_FILLS = 32
_LOW_DIMENSION = 256  # up to this, a search pays more for a hop than for its distances


@dataclass(frozen=True)
class PartitionMethod:
    """PiPNN (arXiv 2602.21247): Vamana's edges by brute force in small sets, with no search."""

    def build(self, context: ShardContext) -> Subgraph:
        """On a shard's distinct rows. The caller chains duplicates, and pins the repair's tree."""
        kernels, config, points = context.kernels, context.config, context.points
        width, primary = self._candidates(config), np.s_[: context.shard.primaries]

        # 1. Randomized ball carving. Rows join their nearest few of some random leaders, level by
        # level, until the overlapping sets are small leaves. The paper's fanouts are 10 and then 3;
        # ours follow visited_size.
        carving = ball_carving(context)

        # 2. Leaf k-NN. A row's nearest in each of its leaves are its candidates. A larger k would
        # add only short edges, which pruning drops again. The paper bounds a row's candidates by
        # HashPrune, which keeps one for each direction; we simply keep the nearest.
        edges = leaf_knn(context, carving, self._per_leaf(config), width)

        # Not in the paper: no leaf spans the space between clusters, so edges across it are found
        # separately. They are measured against the candidates, and added after pruning.
        long_range = long_range_edges(context, edges)

        # 3. Reverse edges. The paper adds them in each leaf; we reverse the kept candidates once.
        # In shards the replicas add a few edges later, so fewer candidates keep a list as short.
        width = width * 7 // 8 if config.replica_fanout else width
        edges.clear(np.s_[:, width:])
        reverse = kernels.reverse_edges(edges, width, primary)

        # 4. RobustPrune, over both. It drops a candidate that is alpha times nearer to a kept one.
        _prune_replicas(context, edges, primary)
        kernels.prune(points, edges[primary], reverse, config.degree, config.alpha)
        del reverse

        # The rest is not in the paper. Pruning leaves a wide list partly empty. Reverse edges fill
        # it, as they do under insertion, and a search then takes fewer hops.
        if config.degree > _SLOTS_THAT_PRUNING_FILLS and points.dim <= _LOW_DIMENSION:
            spare = config.degree - _SLOTS_THAT_PRUNING_FILLS
            reverse = kernels.reverse_edges(edges, spare, primary)
            reverse.demote(Tier.FILLER)
            add_to_each(kernels, edges[primary], reverse)
            del reverse
        add_to_each(kernels, edges, long_range)
        del long_range

        # Under inner product, all the above compared directions. The best products are added now.
        if context.shard.norms is not None:
            edges = with_mips_edges(context, carving, edges)
        del carving

        # 5. Repair. Rows whose distances all tie get random edges. Then a spanning tree grows along
        # the edges and adopts the rows that they miss, so that every row is reachable.
        return repair(context, edges)

    def fanouts(self, replicas: float) -> tuple[float, float]:
        return 1 - 0.17 * (replicas - 1), 0.2

    def slots(self, config: GraphConfig) -> int:
        return 2 * list_width(self._candidates(config))

    def _per_leaf(self, config: GraphConfig) -> int:
        """In a shard a row joins fewer leaves, so it takes more from each."""
        k = max(3, min(config.degree // 12, 6))
        return round(1.4 * k) if config.replica_fanout else k

    def _candidates(self, config: GraphConfig) -> int:
        """Forward edges that a row keeps for pruning. As many reverse edges join them."""
        return max(config.degree, min(config.fanout * config.second_fanout * 3 // 2, 128), 32)


def _prune_replicas(context: ShardContext, edges: Edges, primary: slice) -> None:
    """Over their nearest candidates only, since their primary shards give them most edges."""
    kernels, config, replicas = context.kernels, context.config, np.s_[primary.stop :]
    if len(edges) > primary.stop:
        width = list_width(config.degree // 4)
        lists = edges[replicas, :width].contiguous(kernels.xp)
        no_reverse = kernels.empty_lists(len(lists), 1)
        kernels.prune(context.points, lists, no_reverse, width, config.alpha)
        edges[replicas, :width] = lists
        edges.clear(np.s_[replicas, width:])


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
    labels: str | None = Field(
        None, description="A column of strings, integers or lists, for DiskANN's filtered search."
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

    @model_serializer(mode="wrap")
    def _as_released(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Without labels, a job has the key that it had before there were any."""
        return {name: value for name, value in dump(self).items() if name != "labels" or value}

    @property
    def attributes(self) -> tuple[str, ...]:
        return (self.labels,) if self.labels else ()

    def check_attributes(self, types: Mapping[str, str]) -> None:
        if self.labels and types[self.labels] in ("float", "time"):
            raise InputError(
                f"{self.labels} holds {types[self.labels]} values; label by strings or integers"
            )
        if self.labels and self.graph_degree < 2 * SLOTS_PER_LABEL:
            raise InputError(
                f"labels take half of a row's edges; raise graph_degree to {2 * SLOTS_PER_LABEL}"
            )

    def config_at(self, degree: int, rows: int) -> GraphConfig:
        return self.model_copy(update={"graph_degree": degree}).config(rows)

    def config(self, rows: int) -> GraphConfig:
        method: Method = PartitionMethod()
        if self.method == "insert":
            settings = (getattr(self, name) for name in _INSERT_ONLY)
            method = Insertion(self.visited_size, self.vamana_iters, *settings)
        shared = self.graph_degree, self.alpha, self.visited_size, self.vamana_iters
        return GraphConfig.of(method, rows, *shared)


class Vamana(SearchGraph[VamanaParams]):
    params, auto_tune_rank = VamanaParams, 1
    new_rows_method = PartitionMethod()
    late_kernels = "prune", *SearchGraph.late_kernels, "renumber", "reach"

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

    def plan(self, params: VamanaParams, job: Job) -> Plan:
        if not params.labels:
            return super().plan(params, job)
        return LabelledBuild(job, params.labels, params.graph_degree, params.config_at).plan()

    def renewal(self, params: VamanaParams, job: Job, edit: Edit) -> Plan:
        return self.plan(params, job) if params.labels else super().renewal(params, job, edit)

    def keeps_first(self, first: StoredIndex, rows: int) -> bool:
        return "labels" not in first.manifest.params and super().keeps_first(first, rows)

    def merge_by_rebuild(self, params: VamanaParams, job: Job, first: StoredIndex) -> Plan:
        return (
            self.plan(params, job)
            if params.labels
            else super().merge_by_rebuild(params, job, first)
        )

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
