"""Vamana by insertion, as in DiskANN: search for each row, prune what is met, add reverse edges.

Rows enter in growing batches. Each searches a frozen graph, so the result is repeatable.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.arrays import KEEP_SELF_LOOPS, Array, Host, QuantizedVectors
from ...kernels.packed_edges import Edges
from ...storage.blocks import Blocks
from ..nearest import nearest_of_all
from ..outliers import InlierBox
from .pipnn import ball_carving
from .repair.inner_product import with_mips_edges
from .repair.reachability import repair
from .shard import GraphConfig, ShardContext, Subgraph

_EDGES_AT_A_TIME = 2**21


@dataclass(frozen=True)
class Insertion:
    visited_size: int
    passes: float
    queue_size: int
    max_fraction: float
    batch_base: float
    reverse_batchsize: int

    def fanouts(self, replicas: float) -> tuple[float, float]:
        return 1, 0  # leaves serve only its MIPS edges

    def slots(self, config: GraphConfig) -> int:
        return int((2 + 2 * self.max_fraction) * (config.degree + 7))

    def build(self, context: ShardContext) -> Subgraph:
        lists = self._insert_all(context)
        if context.shard.norms is not None:
            lists = with_mips_edges(context, ball_carving(context), lists)
        return repair(context, lists)

    def _insert_all(self, context: ShardContext) -> Edges:
        kernels, xp, degree = context.kernels, context.kernels.xp, context.config.degree
        count, medoid = context.points.size, _medoid(context)
        graph = xp.full((count, degree * 4 // 3), -1, np.int32)  # spare slots save most pruning
        for rows in map(kernels.put, self._batches(count, medoid, context.rng)):
            found = Edges.concatenate(
                xp, [self._search(context, graph, rows[a:b], medoid) for a, b in self._cut(rows)]
            )
            _set_edges(graph, rows, found)
            for start, stop in Blocks(len(rows), max(1, self.reverse_batchsize // degree)):
                _add_reverses(context, graph, rows[start:stop], found[start:stop])
        rows, lists = xp.arange(count, dtype=np.int32), kernels.empty_lists(count, degree)
        for start, stop in self._cut(rows):
            lists[start:stop] = _pruned(context, graph, rows[start:stop], graph[start:stop])
        return lists

    def _cut(self, rows: Array) -> Blocks:
        return Blocks(len(rows), max(1, _EDGES_AT_A_TIME // self.queue_size))

    def _batches(self, rows: int, medoid: int, rng: np.random.Generator) -> Iterator[Host]:
        """Each is sorted. Nearby rows are close in working order, so searches share the cache."""
        order, size = rng.permutation(rows).astype(np.int32), 1.0
        order, at = np.append(order[order != medoid], np.int32(medoid)), 0
        while at < self.passes * rows:
            start = at % rows
            stop = min(rows, start + int(size), start + int(np.ceil(self.passes * rows)) - at)
            yield np.sort(order[start:stop])
            at = at + stop - start
            size = max(1, min(size * self.batch_base, self.max_fraction * rows))

    def _search(self, context: ShardContext, graph: Array, rows: Array, medoid: int) -> Edges:
        """Prunes what a search meets together with the edges that the row has already."""
        kernels, points, config = context.kernels, context.points, context.config
        seeds = kernels.xp.full((len(rows), 1), medoid, np.int32)
        kept = max(self.visited_size, (self.queue_size + 1) // 2)  # further ones are seldom edges
        found = kernels.greedy_search(points, graph, rows, seeds, self.visited_size, kept)
        held = kernels.greedy_search(points, graph, rows, graph[rows], 0, graph.shape[1])
        kernels.prune(points, held, found, config.degree, config.alpha)
        return held[:, : config.degree].contiguous(kernels.xp)


def _medoid(context: ShardContext) -> int:
    kernels, (values, dim) = context.kernels, context.points
    middle = InlierBox.of_ordered(kernels, values).mean(kernels, values)
    mean = QuantizedVectors(middle.reshape(1, -1).astype(values.dtype), dim)
    return int(nearest_of_all(kernels, mean, context.points, 1)[0, 0])


def _pruned(context: ShardContext, graph: Array, rows: Array, candidates: Array) -> Edges:
    kernels, points, config = context.kernels, context.points, context.config
    measured = kernels.greedy_search(points, graph, rows, candidates, 0, candidates.shape[1])
    lists = kernels.empty_lists(len(rows), config.degree)
    kernels.prune(points, lists, measured, config.degree, config.alpha)
    return lists


def _set_edges(graph: Array, rows: Array, lists: Edges) -> None:
    width = min(lists.width, graph.shape[1])
    graph[rows] = -1
    graph[rows, :width] = lists.ids[:, :width]


def _add_reverses(context: ShardContext, graph: Array, rows: Array, lists: Edges) -> None:
    """Grouped by target. A target whose slots overflow is pruned."""
    kernels, xp, width = context.kernels, context.kernels.xp, graph.shape[1]
    ends = xp.ascontiguousarray(lists.ids).reshape(-1)
    counts = xp.bincount(ends + 1, minlength=len(graph) + 1)[1:]
    targets = xp.flatnonzero(counts).astype(np.int32)
    places = xp.where(ends < 0, -1, (xp.cumsum(counts > 0) - 1)[ends]).astype(np.int32)
    reverses = lists.flipped(xp, rows).singly()
    for start, stop in Blocks(len(targets), max(1, _EDGES_AT_A_TIME // width)):
        batch, some = targets[start:stop], xp.flatnonzero((places >= start) & (places < stop))
        incoming = kernels.empty_lists(len(batch), context.config.degree)
        kernels.add_edges(incoming, places[some] - start, reverses[some], KEEP_SELF_LOOPS)
        both = xp.concatenate([graph[batch], incoming.ids], axis=1).view(np.uint32)
        both = xp.sort(both, axis=1).view(np.int32)  # -1 goes last
        graph[batch] = both[:, :width]
        full = xp.flatnonzero(both[:, width] >= 0)
        _set_edges(graph, batch[full], _pruned(context, graph, batch[full], both[full]))
