"""Beam search of a finished graph: by the kernel once it is loaded, or else where it is stored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_ID, Array, Host, TopK, Walk
from ...kernels.scales import magnification
from ...storage.arrays import concatenated
from ...storage.blocks import Blocks
from ...storage.index import StoredIndex
from ...storage.scattered_rows import read_overhead, read_rows
from ..bitset import Bitset, bits_on
from ..metrics import as_compared
from ..outliers import InlierBox


class View(NamedTuple):
    """The rows as an engine compares them with a query."""

    of_rows: Callable[[Host], Array]  # from the stored rows, on the device
    inner_product: bool = False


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
    view: View | None = None  # if given, costs are an engine's, and in float32

    def search(
        self, queries: Array, k: int, width: int, allowed: Bitset | None, absent: Array | None
    ) -> TopK:
        best = TopK.empty(self.kernels.xp, len(queries), k)
        absent = None if absent is None else self.kernels.get(absent)
        entries = np.full(len(queries), self.index.manifest.statistics["entry"])
        for start, stop in self.batches(len(queries), 2 * k, width):
            batch, own = queries[start:stop], None if absent is None else absent[start:stop]
            beams = self.walk(batch, entries[start:stop], width, 1, own).beams
            if allowed:
                bits = allowed.bits[beams >> 5] >> (beams & 31) & 1
                beams = np.where(bits, beams, -1)
            # As in the kernel, the best 2k are measured again, and then ties go to the lowest id.
            order = np.argsort(beams < 0, axis=1, kind="stable")[:, : 2 * k]
            found = self.rerank(batch, np.take_along_axis(beams, order, axis=1), k)
            best.costs[start:stop], best.ids[start:stop] = map(self.kernels.put, found)
        return best

    def batches(self, queries: int, candidates: int, width: int) -> Blocks:
        """Of queries, if each has so many candidates ranked at once."""
        manifest, degree = self.index.manifest, self.index.manifest.params["graph_degree"]
        ranking = max(degree, candidates) * (16 * manifest.dim + 128)
        held = max(read_overhead(self.index.arrays, name) for name in ("graph", "vectors"))
        fitting = (self.memory_bytes - held) // (ranking + width * (20 * degree + 64))
        return Blocks(queries, max(1, fitting))

    def walk(
        self, queries: Array, entries: Host, width: int, per_step: int, absent: Host | None
    ) -> Walk:
        """As the kernel `beam_walk`, but on the host, and for one batch."""
        count, degree = len(queries), self.index.manifest.params["graph_degree"]
        (beams, expanded), costs = Walk.empty(np, count, width), np.full((count, width), np.inf)
        beams[:, 0], steps = entries, np.zeros(count, np.int64)
        costs[:, :1], waiting = self.rerank(queries, beams[:, :1], 1).costs, beams >= 0
        offsets = np.arange(count)[:, None] << 32  # so that one sorted array has all the seen rows

        def in_beams() -> Host:
            rows = beams if absent is None else np.column_stack([beams, absent])
            return np.sort((offsets + rows)[rows >= 0])

        seen = in_beams()
        while len(active := np.flatnonzero(waiting.any(axis=1))):
            if len(seen) > count * width * degree:
                seen = in_beams()  # this costs only reads: a row that a beam dropped cannot return
            fresh = np.full((len(active), per_step, degree), -1)
            for turn in range(per_step):
                going = waiting[active].any(axis=1)
                asking = active[going]
                slots = waiting[asking].argmax(axis=1)
                waiting[asking, slots] = False
                expanded[asking, steps[asking] % expanded.shape[1]] = beams[asking, slots]
                steps[asking] += 1
                nodes, places = np.unique(beams[asking, slots], return_inverse=True)
                neighbours = read_rows(self.index.arrays, "graph", nodes)[places].astype(np.int64)
                met = offsets[asking] + neighbours
                is_new = seen[np.searchsorted(seen, met).clip(max=len(seen) - 1)] != met
                is_new &= neighbours != NO_ID
                new = np.sort(met[is_new])
                seen = np.insert(seen, np.searchsorted(seen, new), new)
                fresh[going, turn] = np.where(is_new, neighbours, -1)
            fresh = fresh.reshape(len(active), -1)
            is_new, new_costs = fresh >= 0, np.full(fresh.shape, np.inf)
            if is_new.any():
                askers = queries[self.kernels.put(active[is_new.nonzero()[0]])]
                new_costs[is_new] = self.rerank(askers, fresh[is_new, None], 1).costs[:, 0]
            all_rows, all_costs = (
                np.hstack([beams[active], fresh]),
                np.hstack([costs[active], new_costs]),
            )
            order = np.lexsort([all_rows, all_costs] if self.ties_by_id else [all_costs])[:, :width]
            merged = all_rows, all_costs, np.hstack([waiting[active], is_new])
            for state, values in zip((beams, costs, waiting), merged, strict=True):
                state[active] = np.take_along_axis(values, order, axis=1)
        return Walk(beams, expanded)

    def rerank(self, queries: Array, candidates: Host, k: int) -> TopK:
        """On the host. Its own costs are float64, so tiny values need no magnification."""
        kernels, metric = self.kernels, self.index.manifest.metric
        view = self.view or View(lambda rows: as_compared(kernels, rows, metric), metric == "ip")
        rows, best = np.unique(candidates[candidates >= 0]), TopK.empty(kernels.xp, len(queries), k)
        if len(rows):
            vectors = view.of_rows(read_rows(self.index.arrays, "vectors", rows))
            places = kernels.put(np.where(candidates < 0, -1, np.searchsorted(rows, candidates)))
            kernels.rerank(queries, vectors, 0, places, view.inner_product, best)
        costs = kernels.get(best.costs).astype(np.float32 if self.view else np.float64)
        return TopK(costs, np.append(rows, -1)[kernels.get(best.ids)])
