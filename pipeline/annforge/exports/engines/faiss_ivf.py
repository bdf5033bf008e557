"""Faiss's IVF search. It never re-ranks, and it probes empty lists too."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np

from ...indexes import kind_named
from ...indexes.ivf.kind import Ivf
from ...indexes.ivf.params import DEFAULT_PROBES
from ...indexes.ivf.search import IvfSearcher
from ...indexes.kind import SearchContext, Searcher, Values
from ...indexes.probing import Scan
from ...kernels.arrays import Array, Host, TopK
from ...runtime.plan import Plan
from ...stages.bitset import Bitset
from ...storage.blocks import Blocks
from ..centre import centre_of
from ..faiss.centroid_graph import CentroidGraph, search_width
from .engine import Engine
from .faiss import float32_probes, with_costs
from .faiss_tables import Candidates, ProductTables, RabitqTables

_VALUES_AT_A_TIME = 2**18


class FaissIvf(Engine):
    name, setting = "Faiss", "nprobe"

    def usual_settings(self) -> Values:
        probes = self.manifest.search.get("n_probes", DEFAULT_PROBES)
        return {"nprobe": min(probes, self.manifest.params["n_lists"])}

    def stages(self) -> Plan:
        return CentroidGraph(self.export).stages() if self.options.quantizer == "hnsw" else []

    def searcher(self, context: SearchContext) -> Searcher[Values]:
        rounds = self.options.fast_scan or self.manifest.params.get("bits_per_dim", 1) > 1
        return (_RoundingSearcher if rounds else _Searcher)(context, self)

    def query_nanoseconds(self, value: float) -> float:
        manifest, params, fast = self.manifest, self.manifest.params, self.options.fast_scan
        dim, lists, subspaces = manifest.dim, params["n_lists"], params.get("pq_dim", 0)
        choosing = lists * (2 + 0.03 * dim)
        if self.options.quantizer == "hnsw":
            choosing = 12 * search_width(round(value)) * (40 + 0.1 * dim)
        each_query, each_list, each_row = 0.0, 100.0, 2 + 0.13 * dim
        if manifest.kind == "ivf-rabitq":
            each_query = 0.03 * dim * dim + 100 * dim * (params["bits_per_dim"] > 1)
            each_list, each_row = (9 * dim, 9 + 0.02 * dim) if fast else (2 * dim, 18 + 0.03 * dim)
        elif manifest.kind == "ivf-pq":
            each_query = (
                0.03 * dim * dim * params.get("opq", 0) + 0.2 * dim * 2 ** params["pq_bits"]
            )
            each_list = subspaces * (70 if fast else 0.4 * 2 ** params["pq_bits"])
            each_row = subspaces * (0.06 if fast else 0.7 if params["pq_bits"] == 8 else 3)
        elif manifest.kind == "ivf-flat" and self.options.storage_for(manifest) == "flat":
            each_row = 2 + 0.3 * dim
        return choosing + each_query + value * (each_list + each_row * manifest.rows / lists)

    @property
    def lacks(self) -> str | None:
        refine = self.manifest.search.get("refine", 1)
        return f"the index meets its recall with refine {refine}" if refine > 1 else None

    def remedy(self) -> str:
        manifest, start = self.manifest, "Faiss does not re-rank, so " * bool(self.lacks)
        start += "leave fast_scan out, or " * self.options.fast_scan
        start += "set quantizer to flat, or " * (self.options.quantizer == "hnsw")
        if manifest.kind == "ivf-rabitq":
            return start + kind_named(manifest.kind).recall_remedy(manifest)
        if manifest.kind == "ivf-pq":
            can_grow = manifest.params["pq_dim"] < manifest.dim
            return f"{start}{'raise pq_dim, or ' * can_grow}build ivf-sq"
        if manifest.params.get("sq_bits") == 8:
            return f"{start}set sq_bits to 16, or build ivf-flat"
        return f"{start}build {'ivf-flat' if manifest.kind == 'ivf-sq' else 'flat'}"


class _Searcher(IvfSearcher[Any]):
    def __init__(self, context: SearchContext, engine: FaissIvf) -> None:
        kind = cast(Ivf[Any, Any], kind_named(context.index.manifest.kind))
        super().__init__(context, kind.codec, kind.lossless)
        self._engine, self._plain = engine, kind.search_params()
        self._centre = centre_of(context.index) if engine.options.centre else np.float32(0)

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        return self._probe(queries, k, settings["nprobe"], self._plain, None)

    def _nearest_lists(self, queries: Array, count: int) -> TopK:
        kernels, count = self._kernels, min(count, len(self._centroids))
        if self._engine.options.quantizer == "hnsw":
            (graph, entry), width = self._graph, min(search_width(count), len(self._centroids))
            how = kernels.xp.full(len(queries), entry, np.int64), width, 1, self._inner_product
            labels = kernels.get(kernels.beam_walk(queries, self._centroids, graph, *how).beams)
            labels = labels[:, :count]
        else:
            asked, centroids = kernels.get(queries) - self._centre, self._exported_centroids
            labels = np.concatenate(
                list(float32_probes(asked, centroids, count, self._inner_product))
            )
        return with_costs(kernels, queries, self._centroids, labels, self._inner_product)

    @cached_property
    def _exported_centroids(self) -> Host:
        return self._arrays.read("centres") - self._centre

    @cached_property
    def _graph(self) -> tuple[Array, int]:
        graph = CentroidGraph(self._engine.export)
        return self._kernels.put(graph.lists().view(np.uint32)), int(graph.entry()[0])


class _RoundingSearcher(_Searcher):
    """It finds several times k entries as the index does, and scores those as Faiss does."""

    def _ready(self, offsets: Array, rows: Host, codes: Host, labels: Host) -> Any:
        return super()._ready(offsets, np.arange(len(rows)), codes, labels), rows, codes, labels

    @cached_property
    def _tables(self) -> ProductTables | RabitqTables:
        tables = ProductTables if self._manifest.kind == "ivf-pq" else RabitqTables
        return tables(self._kernels, self._context.index, self._engine.options.fast_scan)

    def _scan(self, scan: Scan, settings: Any) -> None:
        kernels, (count, k) = self._kernels, scan.best.ids.shape
        queries = self._tables.rotated(scan.queries)
        probes, best = (TopK(*map(kernels.get, each)) for each in (scan.probes, scan.best))
        widest = max(spare := 4 * k + 32, probes.ids.shape[1])
        batches = [
            slice(*b) for b in Blocks(count, 1 + _VALUES_AT_A_TIME // widest // queries.shape[1])
        ]
        steps = [
            self._tables.steps(queries[b], TopK(probes.costs[b], probes.ids[b])) for b in batches
        ]
        for lists, rows, codes, labels in self._held or self._probed(probes.ids):
            near = TopK.empty(kernels.xp, count, spare)
            self._codec.scan(lists, scan._replace(best=near), settings)
            costs, entries = map(kernels.get, near)
            for b, step in zip(batches, steps, strict=True):
                own, found = entries[b], costs[b]
                ranks = (labels[own][:, :, None] == probes.ids[b, None]).argmax(axis=2)
                bases = np.take_along_axis(probes.costs[b], ranks, axis=1)
                order = (ranks * len(rows) + own).argsort(axis=1)
                candidates = Candidates(found, codes[own], labels[own], bases, order)
                found = self._tables.costs(queries[b], step, candidates, best.costs[b])
                found_rows = np.where(np.isinf(found), -1, rows[own])
                both = np.hstack([best.costs[b], found]), np.hstack([best.ids[b], found_rows])
                kept = np.lexsort(both[::-1])[:, :k]
                best.costs[b], best.ids[b] = (np.take_along_axis(side, kept, 1) for side in both)
        scan.best.costs[:], scan.best.ids[:] = map(kernels.put, best)
