"""CAGRA: from a k-NN graph, keep the edges that have no short detour, and add reverse edges."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import AdcTable, Array, CodeLists, QuantizedVectors, TopK
from ...kernels.packed_edges import Edges, Tier
from ...storage.blocks import Blocks
from ..lloyd import as_points, lloyd
from ..nearest import ids_of, nearest_of_all, rows_by_label
from ..pq import train_codebook
from .nn_descent import Descent, fill_short_lists, knn_from_leaves
from .pipnn import Carving, ball_carving
from .repair.inner_product import with_mips_edges
from .repair.long_range import long_range_edges
from .repair.reachability import repair
from .shard import GraphConfig, ShardContext, Subgraph, add_to_each

_ROWS_AT_A_TIME, _QUERIES_AT_A_TIME = 2**11, 4096
_ROWS_PER_LIST, _ROUNDS, _TRAINING_ROWS, _REFINE = 32, 8, 16_384, 2  # of IVF-PQ
_HUB, _MANY_TO_HUBS = 4, 0.2  # times the mean in-degree, and a share of the edges
_MOST_ROWS_SKIPPED = 8


@dataclass(frozen=True)
class CagraMethod:
    intermediate_degree: int
    build_algo: str

    def fanouts(self, replicas: float) -> tuple[float, float]:
        return 1, 0.3

    def slots(self, config: GraphConfig) -> int:
        return 2 * self.intermediate_degree + config.degree + 64

    def build(self, context: ShardContext) -> Subgraph:
        kernels, shard, degree = context.kernels, context.shard, context.config.degree
        carving = None if self.build_algo == "ivf_pq" else ball_carving(context)
        knn = self._knn_graph(context, carving)
        long_range = long_range_edges(context, knn[:, :8].contiguous(kernels.xp))
        knn.clear(np.s_[shard.primaries :, degree // 2 :])  # a replica adds only a few edges
        if self.build_algo in ("ivf_pq", "nn_descent") or has_many_hubs(kernels, knn, degree):
            lists = fewest_detours(kernels, knn, degree)
        else:
            lists = least_occluded(context, knn)
        del knn
        add_reverses(kernels, lists, shard.primary, degree)
        add_to_each(kernels, lists, long_range)
        del long_range
        if shard.norms is not None:
            lists = with_mips_edges(context, carving or ball_carving(context), lists)
        del carving
        return repair(context, lists)

    def _knn_graph(self, context: ShardContext, carving: Carving | None) -> Edges:
        width = self.intermediate_degree
        if carving is None:
            lists = _knn_from_ivf_pq(context, width)
        else:
            lists = knn_from_leaves(context, carving, max(8, width // 14), width)
        if self.build_algo == "nn_descent":
            Descent().improve(context, lists)
        fill_short_lists(context, lists)
        return lists[:, :width]


def has_many_hubs(kernels: Kernels, knn: Edges, degree: int) -> bool:
    """Whether much of the graph leads to a few rows.

    Under RobustPrune one of those would occlude all others, and few edges would lead back out.
    """
    xp, step = kernels.xp, min(len(knn) // _ROWS_AT_A_TIME + 1, _MOST_ROWS_SKIPPED)
    counts = xp.bincount((knn.ids[::step, :degree] + 1).reshape(-1), minlength=2)[1:]
    to_hubs = (counts * (counts * step > _HUB * degree)).sum()
    return bool(to_hubs > _MANY_TO_HUBS * counts.sum())


def fewest_detours(kernels: Kernels, knn: Edges, degree: int) -> Edges:
    """The kept edges, with their new ranks."""
    xp, lists = kernels.xp, kernels.empty_lists(len(knn), degree)
    counts = kernels.count_detours(ids_of(kernels, knn))
    slots, ranks = xp.arange(knn.width, dtype=np.int32), xp.arange(degree, dtype=np.uint64)

    def choose(start: int, stop: int) -> None:
        batch = knn[start:stop]
        # With the slot below the count, a plain sort does the work of a stable argsort.
        order = xp.where(batch.is_empty(), np.int32(2**14), counts[start:stop]) << 16 | slots
        kept = batch.take(xp, xp.sort(order, axis=1)[:, :degree] & 0xFFFF)
        lists[start:stop, :degree] = kept.with_ranks(xp, ranks)

    kernels.for_each(choose, Blocks(len(knn), _ROWS_AT_A_TIME))
    return lists


def least_occluded(context: ShardContext, knn: Edges) -> Edges:
    """The same, but RobustPrune's edges come first, and then the nearest. It overwrites `knn`.

    Distances find the detours that ranks only suggest, and in less time.
    """
    kernels, xp, degree = context.kernels, context.kernels.xp, context.config.degree
    lists = kernels.empty_lists(len(knn), degree)
    kernels.prune(context.points, lists, knn, degree, 1.0)
    ranks, blocks = xp.arange(lists.width, dtype=np.uint64), Blocks(len(knn), _ROWS_AT_A_TIME)

    def demote(start: int, stop: int) -> None:
        knn[start:stop, :degree] = knn[start:stop, :degree].in_tier(xp, Tier.FILLER)
        knn.clear(np.s_[start:stop, degree:])

    def rank(start: int, stop: int) -> None:
        lists[start:stop] = lists[start:stop].without_tiers(xp).with_ranks(xp, ranks)
        lists.clear(np.s_[start:stop, degree:])

    kernels.for_each(demote, blocks)
    add_to_each(kernels, lists, knn)
    kernels.for_each(rank, blocks)
    return lists


def add_reverses(kernels: Kernels, lists: Edges, primary: Array, degree: int) -> None:
    """Half of the kept edges come first, then reverse edges by their rank, then the other half.

    Where shards are merged, a row's primary shard decides most of its list, and distance the rest.
    """
    xp, reverse = kernels.xp, kernels.reverse_edges(lists, degree)
    reverse.demote(Tier.STRICT)
    lists[:, degree // 2 :].demote(Tier.RELAXED)
    add_to_each(kernels, lists, reverse)
    lists.clear(np.s_[:, degree:])
    early = xp.arange(lists.width) < degree * 3 // 4

    def order_by_cost(start: int, stop: int) -> None:
        strict = primary[start:stop, None] & early
        lists[start:stop] = lists[start:stop].without_ranks(xp, strict).sorted(xp)

    kernels.for_each(order_by_cost, Blocks(len(lists), _ROWS_AT_A_TIME))


def _knn_from_ivf_pq(context: ShardContext, width: int) -> Edges:
    """Every row searches an index of its own shard, and measures the results again."""
    kernels, xp, points, rng = context.kernels, context.kernels.xp, context.points, context.rng
    count, rows = math.isqrt(points.size), xp.arange(points.size, dtype=np.int32)
    shuffled = kernels.put(rng.permutation(points.size).astype(np.int32))
    sample = kernels.take(points, shuffled[: _ROWS_PER_LIST * count])
    trained, _ = lloyd(kernels, sample, np.array([sample.size]), np.array([count]), _ROUNDS, rng)
    lists, adc = _ivf_pq(context, as_points(kernels, trained, points), shuffled[:_TRAINING_ROWS])
    probes = min(count, max(8, count // 50, 4 * _REFINE * width // count))
    knn, no_graph = kernels.empty_lists(points.size, width), xp.zeros((1, 1), np.int32)
    for start, stop in Blocks(points.size, _QUERIES_AT_A_TIME):
        queries = points.values[start:stop].astype(np.float32)
        probed, best = (TopK.empty(xp, stop - start, k) for k in (probes, _REFINE * width))
        kernels.exact_search(queries, adc.centroids, 0, False, probed)
        kernels.scan_lists(lists, adc, queries, probed, best)
        found = best.ids.astype(np.int32)
        measured = kernels.greedy_search(points, no_graph, rows[start:stop], found, 0, width + 1)
        knn[start:stop] = measured[:, : knn.width]
    return knn


def _ivf_pq(
    context: ShardContext, trained: QuantizedVectors, sample: Array
) -> tuple[CodeLists, AdcTable]:
    """Padded rows are a multiple of 16 values, and so of the subspaces' width."""
    kernels, xp, (values, dim) = context.kernels, context.kernels.xp, context.points
    labels = nearest_of_all(kernels, context.points, trained, 1).reshape(-1)
    centroids = trained.values.astype(np.float32)
    bounds = np.arange(0, values.shape[1] + 1, 4 if dim > 32 else 1)
    residuals = kernels.get(values[sample] - centroids[labels[sample]])
    codebook = kernels.put(train_codebook(kernels, residuals, bounds, 64, _ROUNDS, context.rng))
    lists = rows_by_label(kernels, labels, len(centroids))
    subspaces = codebook, kernels.put(bounds)
    codes = kernels.pq_encode(values, centroids, labels, *subspaces)[lists.members]
    biases = kernels.pq_biases(codes, centroids, labels[lists.members], *subspaces)
    offsets, ids = kernels.put(np.append(0, lists.stops)), lists.members.astype(np.int64)
    words = xp.ascontiguousarray(codebook.T[None])
    return CodeLists(offsets, ids, codes, biases), AdcTable(words, centroids, False)
