"""Within one shard, gives new rows edges to the old graph and to each other, and edges back."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import KEEP_SELF_LOOPS, Array, Host, QuantizedVectors
from ....kernels.packed_edges import Edges, Tier
from ...nearest import nearest_of_all
from ..repair.inner_product import add_edges_to_the_shortest, interleaved, mips_weights
from ..repair.reachability import pin, spanning_tree
from ..repair.ties import break_ties
from ..shard import GraphConfig, Method, Shard, ShardContext, add_to_each
from ..sharding.messages import NodeEdges

_SAMPLED, _SEEDS = 4096, 4  # a search starts from the nearest few of a sample of old rows
_SPARE_ADOPTERS = 64


class GrowingShard(NamedTuple):
    """Old rows, and then new ones."""

    points: QuantizedVectors
    scale: float
    norms: Array | None
    ids: Array
    graph: Array  # the old rows' edges within the shard; -1 pads
    pinned: Array  # how many of each old row's edges are pinned
    primary: Array  # for each new row: whether this shard must make it reachable


def stored_tiers(degree: int) -> Host:
    """Stored lists have no costs. Only their last quarter gives way to new strict edges."""
    return np.where(np.arange(degree) < degree * 3 // 4, Tier.STRICT, Tier.RELAXED).astype(np.uint8)


def attach(
    kernels: Kernels,
    shard: GrowingShard,
    config: GraphConfig,
    new_rows_method: Method,
    fill: bool,
    rng: np.random.Generator,
) -> NodeEdges:
    """Returns the edges that some old rows gain, followed by the new rows' whole lists."""
    xp, degree = kernels.xp, config.degree
    old_graph = shard.points, shard.scale, shard.norms, shard.graph
    lists = lists_of_new_rows(kernels, *old_graph, config, new_rows_method, fill, rng)
    # From here on, only the old rows that new ones point to are involved.
    involved = xp.bincount(lists.ids.reshape(-1) + 1, minlength=shard.points.size + 1)[1:] > 0
    involved[xp.argsort(shard.pinned[:_SAMPLED], kind="stable")[:_SPARE_ADOPTERS]] = True
    involved[len(shard.graph) :] = True
    rows = xp.flatnonzero(involved).astype(np.int32)
    places = (xp.cumsum(involved) - 1).astype(np.int32)
    old, numbers = len(rows) - len(lists), xp.arange(len(rows), dtype=np.int32)
    lists = kernels.renumber(lists, numbers[: len(lists)], places)
    lists = Edges.concatenate(xp, [kernels.empty_lists(old, lists.width), lists])
    reverse = kernels.reverse_edges(lists, degree // 2)[:old].after_slots(xp)

    # Every old row is reachable already, so all are roots of the spanning tree.
    room, primary = xp.full(len(rows), degree, np.int64), xp.ones(len(rows), bool)
    room[:old] = xp.minimum(degree - shard.pinned[rows[:old]].astype(np.int64), reverse.width)
    primary[old:], points = shard.primary, kernels.take(shard.points, rows)
    parents = spanning_tree(kernels, points, lists, room, primary, numbers[:old], rng)
    by_old, by_new = (parents >= 0) & (parents < old), parents >= old
    pin(kernels, reverse, parents[by_old], numbers[by_old], KEEP_SELF_LOOPS)
    pin(kernels, lists, parents[by_new], numbers[by_new], KEEP_SELF_LOOPS)
    lists[:old, : reverse.width], ids = reverse, shard.ids[rows]
    del reverse, points
    return NodeEdges(ids, kernels.renumber(lists, numbers, ids))


def lists_of_new_rows(
    kernels: Kernels,
    points: QuantizedVectors,
    scale: float,
    norms: Array | None,
    graph: Array,
    config: GraphConfig,
    new_rows_method: Method,
    fill: bool,
    rng: np.random.Generator,
) -> Edges:
    """Pruned from a search of the old graph, and from a small graph of the new rows alone."""
    xp, degree = kernels.xp, config.degree
    old, width = len(graph), max(64, 2 * degree)
    rows = xp.arange(old, points.size, dtype=np.int32)
    new = QuantizedVectors(points.values[old:], points.dim)
    sample = kernels.put(rng.choice(old, min(old, _SAMPLED), replace=False).astype(np.int32))
    seeds = sample[nearest_of_all(kernels, new, kernels.take(points, sample), _SEEDS)]
    small = GraphConfig.of(new_rows_method, new.size, degree, config.alpha, visited_size=32)
    new_norms = None if norms is None else norms[old:]
    among_new = _graph_of(
        kernels, Shard.standalone(kernels, new, scale, new_norms, small, rng), small, rng
    )
    among_new = xp.where(among_new < 0, among_new, among_new + old)

    order = xp.argsort(seeds[:, 0], kind="stable")  # searches that start together share the cache
    asking, back = rows[order], xp.argsort(order)

    def candidates(weights: Array | None) -> Edges:
        search = partial(kernels.greedy_search, points, graph, asking)
        return Edges.union(
            xp,
            search(seeds[order], width * 3 // 4, width, weights),
            search(among_new[order], 0, among_new.shape[1], weights),
        )[back]

    weights = None if norms is None else mips_weights(kernels, norms, scale)
    lists = pruned(kernels, points, candidates, weights, config, fill)
    if norms is not None:
        add_edges_to_the_shortest(kernels, points, norms, scale, lists, degree)
    break_ties(kernels, points, lists, degree, rng)
    return lists


def pruned(
    kernels: Kernels,
    points: QuantizedVectors,
    candidates: Callable[[Array | None], Edges],
    weights: Array | None,
    config: GraphConfig,
    fill: bool,
) -> Edges:
    """Under inner product, `weights` are for the MIPS edges, which take two slots in three."""
    xp, degree, near = kernels.xp, config.degree, candidates(None)
    kernels.prune(
        points, lists := kernels.empty_lists(len(near), degree), near, degree, config.alpha
    )
    if fill:
        add_to_each(kernels, lists, near.in_tier(xp, Tier.FILLER), KEEP_SELF_LOOPS)
    if weights is None:
        return lists
    best = candidates(weights)
    thirds = best[:, : degree // 3], best[:, degree // 3 :]
    return interleaved(kernels, degree, lists, *(each.contiguous(xp) for each in thirds))


def _graph_of(
    kernels: Kernels, shard: Shard, config: GraphConfig, rng: np.random.Generator
) -> Array:
    """Each row's neighbours, in the shard's own order."""
    order = shard.working_order(kernels)
    context = ShardContext(kernels, shard.take(kernels, order), config, rng)
    ids = config.method.build(context).edges.ids
    graph = kernels.xp.empty(ids.shape, np.int32)
    graph[order] = kernels.xp.where(ids < 0, ids, order[ids])
    return graph
