"""Beam search of a finished graph: by the kernel once it is loaded, or else where it is stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_ID, Array, Host, TopK
from ...kernels.scales import magnification
from ...storage.arrays import concatenated
from ...storage.blocks import Blocks
from ...storage.index import StoredIndex
from ...storage.scattered_rows import read_overhead, read_rows
from ..bitset import Bitset, bits_on
from ..metrics import as_compared
from ..outliers import InlierBox


class LoadedGraph:
    """An array that is larger than `room` is copied to a temporary file, and mapped."""

    def __init__(self, index: StoredIndex, kernels: Kernels, room: int) -> None:
        arrays, manifest = index.arrays, index.manifest
        self._kernels, self._manifest = kernels, manifest
        blocks = (as_compared(kernels, rows, manifest.metric) for rows in arrays.stream("vectors"))
        self._vectors = kernels.put(concatenated(map(kernels.get, blocks), manifest.rows, room))
        self._graph = kernels.put(concatenated(arrays.stream("graph"), manifest.rows, room))
        self._factor = magnification(InlierBox.of_ordered(kernels, self._vectors).radius)
        if self._factor != 1:  # the kernel compares float32 squares
            self._vectors *= np.float32(self._factor)

    @staticmethod
    def fits(index: StoredIndex, room: int) -> bool:
        manifest = index.manifest
        narrow = np.dtype(manifest.dtype).itemsize == 1 and manifest.metric != "cosine"
        widest = max(manifest.dim * (1 if narrow else 4), 4 * manifest.params["graph_degree"])
        return manifest.rows * widest <= room

    def search(
        self, queries: Array, k: int, width: int, allowed: Bitset | None, absent: Array | None
    ) -> TopK:
        """`absent` has a row for each query, which it never visits unless that is the entry."""
        kernels, manifest = self._kernels, self._manifest
        best, entry = TopK.empty(kernels.xp, len(queries), k), manifest.statistics["entry"]
        kernels.beam_search(
            queries * np.float32(self._factor), self._vectors, self._graph, entry, width,
            manifest.metric == "ip", best, bits_on(kernels, allowed), absent,
        )  # fmt: skip
        return TopK(best.costs / self._factor**2, best.ids)


@dataclass(frozen=True)
class StoredGraph:
    """The queries of a batch advance in lockstep, and a step reads only the rows that they need.

    It expands the nodes that the kernel would, unless float32 misorders two costs there.
    """

    index: StoredIndex
    kernels: Kernels
    memory_bytes: int
    ties_by_id: bool  # as on a GPU; a CPU keeps equal costs in the order in which it met them

    def search(
        self, queries: Array, k: int, width: int, allowed: Bitset | None, absent: Array | None
    ) -> TopK:
        manifest, best = self.index.manifest, TopK.empty(self.kernels.xp, len(queries), k)
        degree = manifest.params["graph_degree"]
        absent = None if absent is None else self.kernels.get(absent)
        per_query = max(degree, 2 * k) * (16 * manifest.dim + 128) + width * (20 * degree + 64)
        held = max(read_overhead(self.index.arrays, name) for name in ("graph", "vectors"))
        for start, stop in Blocks(len(queries), max(1, (self.memory_bytes - held) // per_query)):
            batch = queries[start:stop]
            beams = self._beams(batch, width, None if absent is None else absent[start:stop])
            if allowed:
                bits = allowed.bits[beams >> 5] >> (beams & 31) & 1
                beams = np.where(bits, beams, -1)
            # As in the kernel, the best 2k are measured again, and then ties go to the lowest id.
            order = np.argsort(beams < 0, axis=1, kind="stable")[:, : 2 * k]
            found = self._rerank(batch, np.take_along_axis(beams, order, axis=1), k)
            best.costs[start:stop], best.ids[start:stop] = map(self.kernels.put, found)
        return best

    def _beams(self, queries: Array, width: int, absent: Host | None) -> Host:
        """The rows of each query's final beam, best first; -1 pads."""
        manifest, count = self.index.manifest, len(queries)
        beams, costs = np.full((count, width), -1), np.full((count, width), np.inf)
        beams[:, 0] = manifest.statistics["entry"]
        costs[:, :1], waiting = self._rerank(queries, beams[:, :1], 1).costs, beams >= 0
        offsets = np.arange(count)[:, None] << 32  # so that one sorted array has all the seen rows

        def in_beams() -> Host:
            rows = beams if absent is None else np.column_stack([beams, absent])
            return np.sort((offsets + rows)[rows >= 0])

        seen = in_beams()
        while len(active := np.flatnonzero(waiting.any(axis=1))):
            slots = waiting[active].argmax(axis=1)
            waiting[active, slots] = False
            nodes, places = np.unique(beams[active, slots], return_inverse=True)
            neighbours = read_rows(self.index.arrays, "graph", nodes)[places].astype(np.int64)
            if len(seen) > count * width * neighbours.shape[1]:
                seen = in_beams()  # this costs only reads: a row that a beam dropped cannot return
            met = offsets[active] + neighbours
            is_new = seen[np.searchsorted(seen, met).clip(max=len(seen) - 1)] != met
            is_new &= neighbours != NO_ID
            new = np.sort(met[is_new])
            seen = np.insert(seen, np.searchsorted(seen, new), new)
            new_costs = np.full(neighbours.shape, np.inf)
            if len(new):
                askers = queries[self.kernels.put(active[is_new.nonzero()[0]])]
                new_costs[is_new] = self._rerank(askers, neighbours[is_new, None], 1).costs[:, 0]
            all_rows = np.hstack([beams[active], np.where(is_new, neighbours, -1)])
            all_costs = np.hstack([costs[active], new_costs])
            order = np.lexsort([all_rows, all_costs] if self.ties_by_id else [all_costs])[:, :width]
            merged = all_rows, all_costs, np.hstack([waiting[active], is_new])
            for state, values in zip((beams, costs, waiting), merged, strict=True):
                state[active] = np.take_along_axis(values, order, axis=1)
        return beams

    def _rerank(self, queries: Array, candidates: Host, k: int) -> TopK:
        """On the host. Costs are float64, so tiny values need no magnification."""
        kernels, metric = self.kernels, self.index.manifest.metric
        rows, best = np.unique(candidates[candidates >= 0]), TopK.empty(kernels.xp, len(queries), k)
        if len(rows):
            vectors = as_compared(kernels, read_rows(self.index.arrays, "vectors", rows), metric)
            places = kernels.put(np.where(candidates < 0, -1, np.searchsorted(rows, candidates)))
            kernels.rerank(queries, vectors, 0, places, metric == "ip", best)
        return TopK(kernels.get(best.costs), np.append(rows, -1)[kernels.get(best.ids)])
