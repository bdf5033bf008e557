"""Vamana by insertion, in batches that search a frozen graph. So it needs no locks, and repeats."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.arrays import KEEP_SELF_LOOPS, NO_KEY, Array, Host, QuantizedVectors, key_ids
from ...storage.blocks import Blocks
from ..nearest import nearest_of_all
from ..outliers import InlierBox
from .effort import Effort, Site

_KEYS_AT_A_TIME = 2**21


@dataclass(frozen=True)
class Insertion:
    visited_size: int
    passes: float
    queue_size: int
    max_fraction: float
    batch_base: float
    reverse_batchsize: int

    def slots(self, effort: Effort) -> int:
        return int((2 + 2 * self.max_fraction) * (effort.degree + 7))

    def edges(self, site: Site, effort: Effort) -> Array:
        kernels, xp, points = site.kernels, site.kernels.xp, site.points
        # Spare slots let most reverse edges in with no pruning.
        graph, medoid = xp.full((points.size, effort.degree * 4 // 3), -1, np.int32), _medoid(site)
        for rows in map(kernels.put, self._batches(points.size, medoid, site.rng)):
            found = xp.concatenate(
                [self._search(site, effort, graph, rows[a:b], medoid) for a, b in self._cut(rows)]
            )
            _set_edges(graph, rows, found)
            for start, stop in Blocks(len(rows), max(1, self.reverse_batchsize // effort.degree)):
                _add_reverses(site, effort, graph, rows[start:stop], found[start:stop])
        rows = xp.arange(points.size, dtype=np.int32)
        lists = kernels.empty_lists(points.size, effort.degree)
        for start, stop in self._cut(rows):
            lists[start:stop] = _pruned(site, effort, graph, rows[start:stop], graph[start:stop])
        return lists

    def _cut(self, rows: Array) -> Blocks:
        return Blocks(len(rows), max(1, _KEYS_AT_A_TIME // self.queue_size))

    def _batches(self, rows: int, medoid: int, rng: np.random.Generator) -> Iterator[Host]:
        """Each is sorted: rows are in order of region, so its searches then share the cache."""
        order, size = rng.permutation(rows).astype(np.int32), 1.0
        order, at = np.append(order[order != medoid], np.int32(medoid)), 0
        while at < self.passes * rows:
            start = at % rows
            stop = min(rows, start + int(size), start + int(np.ceil(self.passes * rows)) - at)
            yield np.sort(order[start:stop])
            at = at + stop - start
            size = max(1, min(size * self.batch_base, self.max_fraction * rows))

    def _search(self, site: Site, effort: Effort, graph: Array, rows: Array, medoid: int) -> Array:
        kernels, seeds = site.kernels, site.kernels.xp.full((len(rows), 1), medoid, np.int32)
        kept = max(self.visited_size, (self.queue_size + 1) // 2)  # further ones are seldom edges
        found = kernels.walk(site.points, graph, rows, seeds, self.visited_size, kept)
        held = kernels.walk(site.points, graph, rows, graph[rows], 0, graph.shape[1])
        kernels.prune(site.points, held, found, effort.degree, effort.alpha)
        return kernels.xp.ascontiguousarray(held[:, : effort.degree])


def _medoid(site: Site) -> int:
    kernels, (values, dim) = site.kernels, site.points
    middle = InlierBox.of_ordered(kernels, values).mean(kernels, values)
    mean = QuantizedVectors(middle.reshape(1, -1).astype(values.dtype), dim)
    return int(nearest_of_all(kernels, mean, site.points, 1)[0, 0])


def _pruned(site: Site, effort: Effort, graph: Array, rows: Array, candidates: Array) -> Array:
    kernels = site.kernels
    keys = kernels.walk(site.points, graph, rows, candidates, 0, candidates.shape[1])
    lists = kernels.empty_lists(len(rows), effort.degree)
    kernels.prune(site.points, lists, keys, effort.degree, effort.alpha)
    return lists


def _set_edges(graph: Array, rows: Array, lists: Array) -> None:
    width = min(lists.shape[1], graph.shape[1])
    graph[rows] = -1
    graph[rows, :width] = key_ids(lists)[:, :width]


def _add_reverses(site: Site, effort: Effort, graph: Array, rows: Array, lists: Array) -> None:
    """Grouped by target. A target whose slots overflow is pruned."""
    kernels, xp, width = site.kernels, site.kernels.xp, graph.shape[1]
    ends = xp.ascontiguousarray(key_ids(lists)).reshape(-1)
    counts = xp.bincount(ends + 1, minlength=len(graph) + 1)[1:]
    targets = xp.flatnonzero(counts).astype(np.int32)
    places = xp.where(ends < 0, -1, (xp.cumsum(counts > 0) - 1)[ends]).astype(np.int32)
    flipped = xp.where(lists == NO_KEY, NO_KEY, lists >> 32 << 32 | rows.astype(np.uint64)[:, None])
    for start, stop in Blocks(len(targets), max(1, _KEYS_AT_A_TIME // width)):
        own, some = targets[start:stop], xp.flatnonzero((places >= start) & (places < stop))
        incoming = kernels.empty_lists(len(own), effort.degree)
        kernels.add_edges(
            incoming, places[some] - start, flipped.reshape(-1, 1)[some], KEEP_SELF_LOOPS
        )
        both = xp.concatenate([graph[own], key_ids(incoming)], axis=1).view(np.uint32)
        both = xp.sort(both, axis=1).view(np.int32)  # -1 goes last
        graph[own] = both[:, :width]
        full = xp.flatnonzero(both[:, width] >= 0)
        _set_edges(graph, own[full], _pruned(site, effort, graph, own[full], both[full]))
