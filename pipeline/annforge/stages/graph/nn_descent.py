"""NN-Descent, which starts here from PiPNN's leaves; and the k-NN graph of a whole set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import ENDLESS, Array, Groups, Host, TopK, ceil_div, list_width
from ...kernels.packed_edges import Edges
from ...storage.blocks import Blocks
from ...storage.sources import Source
from ..metrics import as_compared, reported
from ..nearest import ids_of
from .pipnn import Carving, add_nearest, ball_carving, leaf_knn
from .repair.inner_product import mips_neighbours, mips_weights, shortened_rows
from .shard import GraphConfig, ShardContext, Subgraph, add_to_each
from .sharding.fresh import FreshBuild, Model, ShardRows
from .sharding.messages import NodeEdges
from .sharding.pipeline import Degrees, ShardEdges, Statistics
from .sharding.subgraph import drop_known_edges

_FOLLOWED = 48  # of a row's own edges, in a round
_NEAREST = 24  # edges that are also followed backwards, or to fill a short list
_TRIAL_ROWS = 2048
_SEARCHED_AT_A_TIME, _RERANKED_AT_A_TIME = 2**14, 2**13


@dataclass(frozen=True)
class Descent:
    """In each round a row meets its neighbours' neighbours, in both directions.

    It does so best first, in a graph that is frozen for the round, and so measures no pair twice.
    A row that has kept five sixths of its list has little left to find, and skips later rounds.
    A later round is tried on a sample first, since it costs as much however little it finds.
    A replica has one short round, for the few neighbours that its primary shard lacks.
    """

    max_iterations: int = 20
    termination_threshold: float = 1e-4

    def improve(self, context: ShardContext, lists: Edges, weights: Array | None = None) -> None:
        kernels, width, primaries = context.kernels, lists.width, context.shard.primaries
        xp, worthwhile = kernels.xp, 100 * self.termination_threshold
        settled, patience = (width // 6, max(3, width // 16)) if worthwhile else (0, ENDLESS)
        everyone = xp.arange(len(lists), dtype=np.int32)
        active, replicas = everyone[:primaries], everyone[primaries:]

        def searched(graph: Array, rows: Array, expanded: int = width) -> tuple[Edges, Array]:
            """The rows' next lists, and how many edges of each are new."""
            before = lists[rows]
            seeds = xp.concatenate([before.ids, graph[rows]], axis=1)
            found = kernels.greedy_search(
                context.points, graph, rows, seeds, expanded, width + 1, weights, patience
            )
            return found[:, :width], before.is_worse_than(found[:, width - 1 : width]).sum(axis=1)

        for iteration in range(self.max_iterations):
            share = len(active) / primaries
            if iteration and share <= worthwhile:
                return
            graph, changes = _both_ways(kernels, lists), xp.empty(len(active), np.int64)
            if iteration and worthwhile:
                _, tried = searched(graph, active[:: ceil_div(len(active), _TRIAL_ROWS)].copy())
                if share * float(tried.mean()) / width <= worthwhile:
                    return
            for start, stop in Blocks(len(active), _SEARCHED_AT_A_TIME):
                lists[active[start:stop]], changes[start:stop] = searched(graph, active[start:stop])
            for start, stop in Blocks(0 if iteration else len(replicas), _SEARCHED_AT_A_TIME):
                lists[replicas[start:stop]] = searched(graph, replicas[start:stop], width // 4)[0]
            del graph
            if iteration == 0 and weights is None:  # distances are symmetric
                kernels.add_edges(lists, everyone, kernels.reverse_edges(lists, width))
            active = active[changes > settled]


def _both_ways(kernels: Kernels, lists: Edges) -> Array:
    """A row's own list leads to more than its reverse edges do, so they only fill the room."""
    forward, nearest = lists[:, :_FOLLOWED], lists[:, :_NEAREST].contiguous(kernels.xp)
    reverse = kernels.reverse_edges(nearest, max(8, _FOLLOWED - forward.width))
    graph = kernels.xp.empty((len(lists), forward.width + reverse.width), np.int32)
    ids_of(kernels, forward, graph[:, : forward.width])
    ids_of(kernels, reverse, graph[:, forward.width :])
    return graph


def knn_from_leaves(context: ShardContext, carving: Carving, k: int, width: int) -> Edges:
    """Each row's k nearest in its leaves, and the reverses of the nearest of those."""
    kernels, lists = context.kernels, leaf_knn(context, carving, k, width)
    nearest = lists[:, : list_width(min(width, 4 * k))].contiguous(kernels.xp)
    add_to_each(kernels, lists, kernels.reverse_edges(nearest, nearest.width))
    return lists


def fill_short_lists(context: ShardContext, lists: Edges, weights: Array | None = None) -> None:
    """Primary rows', from neighbours' neighbours; in a very small cluster, from a sample."""
    kernels, points, degree = context.kernels, context.points, context.config.degree
    xp = kernels.xp
    short = xp.flatnonzero(lists[:, degree - 1].is_empty() & context.shard.primary)
    short = short.astype(np.int32)
    if len(short):
        graph = ids_of(kernels, lists[:, :_NEAREST])
        for start, stop in Blocks(len(short), _SEARCHED_AT_A_TIME):
            rows = short[start:stop]
            found = kernels.greedy_search(points, graph, rows, graph[rows], 8, degree + 1, weights)
            kernels.add_edges(lists, rows, found)
        short = short[lists[short, degree - 1].is_empty()]
    if len(short):
        sample = xp.arange(0, points.size, max(1, points.size // (4 * degree)), dtype=np.int32)
        sets = Groups.of_sizes(short, Blocks(len(short), _SEARCHED_AT_A_TIME).sizes)
        among = Groups(sample, 0 * sets.starts, 0 * sets.stops + len(sample))
        add_nearest(kernels, points, lists, sets, among, degree + 1, weights)


@dataclass(frozen=True)
class NnDescentMethod:
    descent: Descent
    intermediate_degree: int

    def fanouts(self, replicas: float) -> tuple[float, float]:
        return 1, 0.5

    def slots(self, config: GraphConfig) -> int:
        return self.intermediate_degree + max(config.degree, min(3 * self.intermediate_degree, 112))

    def build(self, context: ShardContext) -> Subgraph:
        """Candidates that are worth a rerank: more than the degree, as the points are rounded."""
        shard, width, degree = context.shard, self.intermediate_degree, context.config.degree
        k, weights = math.isqrt(width), None
        if shard.norms is None:
            lists = knn_from_leaves(context, ball_carving(context), k, width)
        else:
            weights = mips_weights(context.kernels, shard.norms, shard.scale)
            lists = mips_neighbours(context, ball_carving(context), weights, k, width)
        self.descent.improve(context, lists, weights)
        fill_short_lists(context, lists, weights)
        return Subgraph(lists[:, : max(degree + 8, (degree + width) // 2)])


def vector_bytes(source: Source, metric: str) -> int:
    """As stored; and as the metric compares it, where that is a copy."""
    return source.dim * (source.dtype.itemsize + 4 * (metric == "cosine" or source.dtype == "f2"))


class KnnGraphBuild(FreshBuild):
    """Stores `neighbours` and `distances` instead. Shards send true costs, so a merge is exact."""

    keeps_sample, key_type = False, np.uint32

    @property
    def vector_bytes(self) -> int:
        return vector_bytes(self.job.source, self.job.metric)

    @property
    def stored_bytes(self) -> int:
        return 8 * self.config.degree

    def build_subgraph(self, rows: ShardRows, rng: np.random.Generator) -> ShardEdges:
        assert rows.vectors is not None
        kernels, metric, config = active_kernels(), self.job.metric, self.shard_config
        shard, magnification = self.shard(rows, rng), self.job.load(Model).magnification
        xp, order, longest = kernels.xp, shard.working_order(kernels), rows.ids[:0]
        if shard.norms is not None:
            longest = shard.longest_first(kernels)[: shortened_rows(kernels, shard.norms)]
        shard = shard.take(kernels, order)
        edges = config.method.build(ShardContext(kernels, shard, config, rng)).edges
        if rows.shards is not None:
            drop_known_edges(kernels, edges, rows.shards[order], shard.primaries)
        vectors, ids = as_compared(kernels, rows.vectors, metric), rows.ids
        lists, none = kernels.empty_lists(len(ids), config.degree), xp.full(1, -1, np.int32)
        row_at, id_of = (xp.concatenate([each.astype(np.int32), none]) for each in (order, ids))
        for start, stop in Blocks(len(ids), _RERANKED_AT_A_TIME):
            batch, places = order[start:stop], ids_of(kernels, edges[start:stop])
            candidates = kernels.look_up(row_at, places).astype(np.int64)
            best = TopK.empty(xp, len(batch), lists.width + bool(len(longest)))
            queries = vectors[batch].astype(np.float32, copy=False)
            kernels.rerank(queries, vectors, 0, candidates, metric == "ip", best)
            if len(longest):  # the descent underrated these, so every row is compared with them
                kernels.exact_search(
                    queries, vectors[longest], longest.astype(np.int64), True, best
                )
                best.ids[:] = xp.where(best.ids == batch[:, None], -1, best.ids)
            targets = kernels.look_up(id_of, best.ids.astype(np.int32))
            exact = Edges.of_signed_costs(xp, best.costs * magnification**2, targets)
            lists[batch] = exact.sorted(xp)[:, : lists.width]
        return ShardEdges([NodeEdges(rows.ids, lists)])

    def store(self, start: int, lists: Edges, roots: Host) -> Degrees:
        kernels, job, degrees = active_kernels(), self.job, []
        scale = np.float64(job.load(Model).magnification) ** -2
        for first, last in job.blocks.cover(start, start + len(lists)):
            block = Edges(kernels.get(lists[first - start : last - start].packed))
            block = block[:, : self.config.degree]
            costs = (block.signed_costs(np) * scale).astype(np.float32)
            job.arrays.write("neighbours", first, block.ids)
            job.arrays.write("distances", first, reported(costs, {"metric": job.metric}))
            degrees.append(Degrees.of(block.ids))
        return Degrees.total(degrees)

    def statistics(self, summaries: list[Degrees]) -> Statistics:
        nodes, edges, _ = Degrees.total(summaries)
        return {"unfilled_slots": nodes * self.config.degree - edges}
