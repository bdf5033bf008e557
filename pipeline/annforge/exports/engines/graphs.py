"""Engines that walk a graph: DiskANN in memory, and HNSW in Faiss and hnswlib."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...indexes import kind_named
from ...indexes.kind import SearchContext, Searcher, Values
from ...kernels import Kernels, active_kernels
from ...kernels.arrays import NO_ID, Array, Host, TopK, Walk
from ...runtime.plan import Plan
from ...stages.bitset import Bitset
from ...stages.graph.beam_search import StoredGraph, View
from ...stages.metrics import as_compared
from ...storage.arrays import concatenated
from ..levels import EF_SEARCH, Levels
from .engine import Engine
from .trial import K, ordered, pool_costs

_TINY_PRODUCTS = 0.01  # hnswlib takes a product from 1, which rounds smaller ones too much


class GraphEngine(Engine):
    per_step = 1  # rows that it expands at a time

    @abstractmethod
    def steering(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        """The rows as the walk compares them, and what makes queries fit those."""

    def ranking(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]] | None:
        """The same, if it ranks all the rows that it expanded by other vectors."""
        return None

    def entries(self, kernels: Kernels) -> Callable[[Array, Host | None], Host]:
        """It gives the row at which each query starts, which is never its absent one."""
        return lambda queries, _: np.full(len(queries), self.manifest.statistics["entry"])

    def query_nanoseconds(self, value: float) -> float:
        """A walk takes a few steps to get near, and then expands about as many rows as its beam."""
        kind, params = kind_named(self.manifest.kind), self.manifest.params
        edges = kind.usual_statistics(kind.params(**params), self.manifest.rows)["edges"]
        steps = value + math.log2(self.manifest.rows) / 2
        return steps * self.step_nanoseconds(4.9 * (edges / self.manifest.rows) ** 0.35)

    def step_nanoseconds(self, new_rows: float) -> float:
        """Of expanding a row, so many of whose neighbours have not been seen."""
        return new_rows * (100 + 0.5 * self.manifest.dim)

    def searcher(self, context: SearchContext) -> Searcher[Values]:
        return _Walker(context, self)

    def remedy(self) -> str:
        if self.manifest.metric == "l2":
            return "raise graph_degree"
        return "raise graph_degree, or centre the vectors if they lie far from the origin"

    @property
    def needs_trial(self) -> bool:
        return self.steering(active_kernels())[0].inner_product

    def rankings(self, queries: Host, rows: Host, pools: Host) -> tuple[None, Host]:
        kernels, (wanted, places) = active_kernels(), np.unique(pools, return_inverse=True)
        width = self.settings[str(self.setting)]
        for way in filter(None, (self.steering(kernels), self.ranking(kernels))):
            view, asked = way[0], way[1](queries)
            vectors = view.of_rows(rows[wanted]).astype(np.float32)
            costs = pool_costs(asked, vectors, places, view.inner_product)
            places = ordered(places, costs, max(K, width))
        return None, wanted[places]


class _Walker(Searcher[Values]):
    """It leaves the costs infinite, since it does not know the true ones."""

    def __init__(self, context: SearchContext, engine: GraphEngine) -> None:
        super().__init__(context)
        kernels, room = self._kernels, context.budget.usable // 2
        self._engine, self._entries = engine, engine.entries(kernels)
        self._steering, self._ranking = engine.steering(kernels), engine.ranking(kernels)
        self._stored = StoredGraph(context.index, kernels, room, context.budget.device == "cuda")
        matrices = 2 if self._ranking else 1
        row_bytes = 4 * (
            matrices * (self._manifest.dim + 1) + self._manifest.params["graph_degree"]
        )
        self._fits = self._manifest.rows * row_bytes <= 3 * room // 2

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        return self.search_from_rows(None, queries, k, settings, allowed)

    def search_from_rows(
        self, rows: Array | None, queries: Array, k: int, settings: Values, allowed: Bitset | None
    ) -> TopK:
        """A query's own row is absent, so it takes none of the k places."""
        kernels, best = self._kernels, TopK.empty(np, len(queries), k)
        absent, wanted = None if rows is None else kernels.get(rows), k - (rows is not None)
        width = min(max(settings[str(self._engine.setting)], wanted), self._manifest.rows)
        candidates = 2 * width + 64 if self._ranking else 0
        whole = [(0, len(queries))]
        for start, stop in (
            whole if self._fits else self._stored.batches(len(queries), candidates, width)
        ):
            batch, own = queries[start:stop], None if absent is None else absent[start:stop]
            beams, expanded = self._walk(self._steering[1](batch), width, own)
            found = self._ranked(batch, expanded, wanted) if self._ranking else beams[:, :wanted]
            best.ids[start:stop, : found.shape[1]] = found
        return TopK(*map(kernels.put, best))

    def _walk(self, queries: Array, width: int, absent: Host | None) -> Walk:
        kernels, view = self._kernels, self._steering[0]
        entries, per_step = self._entries(queries, absent), self._engine.per_step
        if not self._fits:
            return replace(self._stored, view=view).walk(queries, entries, width, per_step, absent)
        graph, vectors, *_ = self._loaded
        how = width, per_step, view.inner_product, None if absent is None else kernels.put(absent)
        walk = kernels.beam_walk(queries, vectors, graph, kernels.put(entries), *how)
        return Walk(*map(kernels.get, walk))

    def _ranked(self, queries: Array, candidates: Host, k: int) -> Host:
        assert self._ranking
        kernels, view, asked = self._kernels, self._ranking[0], self._ranking[1](queries)
        if not self._fits:
            return replace(self._stored, view=view).rerank(asked, candidates, k).ids
        best = TopK.empty(kernels.xp, len(queries), k)
        kernels.rerank(asked, self._loaded[2], 0, kernels.put(candidates), view.inner_product, best)
        return kernels.get(best.ids)

    @cached_property
    def _loaded(self) -> list[Array]:
        """The graph, and the rows in each view."""
        kernels, arrays, rows = self._kernels, self._arrays, self._manifest.rows
        views = (way[0] for way in (self._steering, self._ranking) if way)
        matrices = (map(kernels.get, map(v.of_rows, arrays.stream("vectors"))) for v in views)
        most = self._context.budget.on_host
        blocks = arrays.stream("graph"), *matrices
        return [kernels.put(concatenated(each, rows, most)) for each in blocks]


def as_dtype(kernels: Kernels, dtype: np.dtype[np.generic], queries: Array) -> Array:
    """DiskANN takes queries in the dtype of its rows."""
    if dtype.kind == "f":
        return queries
    limits = np.iinfo(dtype.name)
    return kernels.put(np.rint(kernels.get(queries)).clip(limits.min, limits.max))


class DiskannInMemory(GraphEngine):
    name, setting = "DiskANN", "complexity"

    def usual_settings(self) -> Values:
        return {"complexity": max(100, self.manifest.search.get("search_width", 0))}

    def steering(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        metric = self.manifest.metric
        dtype = np.dtype(self.manifest.dtype if metric == "l2" else "float32")
        view = View(partial(as_compared, kernels, metric=metric), metric != "l2")
        return view, partial(as_dtype, kernels, dtype)

    def step_nanoseconds(self, new_rows: float) -> float:
        narrow = self.manifest.metric != "ip" and self.manifest.dtype in ("int8", "uint8")
        return new_rows * (300 + self.manifest.dim * (0.2 if narrow else 0.45))


class Hnsw(GraphEngine):
    """A greedy search of each upper level gives the entry to the next."""

    def usual_settings(self) -> Values:
        return {str(self.setting): self.manifest.search.get("search_width", EF_SEARCH)}

    def stages(self) -> Plan:
        return Levels(self.export).stages()

    def entries(self, kernels: Kernels) -> Callable[[Array, Host | None], Host]:
        view, top = self.steering(kernels)[0], super().entries(kernels)
        levels = [
            (
                rows,
                view.of_rows(vectors),
                kernels.put(np.where(lists < 0, NO_ID, lists).astype("u4")),
            )
            for rows, vectors, lists in Levels(self.export).graphs()
        ]

        def descend(queries: Array, absent: Host | None) -> Host:
            found = top(queries, absent)
            for rows, vectors, graph in reversed(levels):
                starts = left_out = np.searchsorted(rows, found)
                if absent is not None:
                    places = np.searchsorted(rows, absent).clip(max=len(rows) - 1)
                    left_out = np.where(rows[places] == absent, places, starts)
                how = kernels.put(starts), 1, 1, view.inner_product, kernels.put(left_out)
                found = rows[
                    kernels.get(kernels.beam_walk(queries, vectors, graph, *how).beams)[:, 0]
                ]
            return found

        return descend


class Hnswlib(Hnsw):
    name, setting = "hnswlib", "ef"

    def steering(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        metric, xp = self.manifest.metric, kernels.xp
        compared = partial(as_compared, kernels, metric=metric)
        if metric != "ip" or self.manifest.statistics["longest_norm"] ** 2 > _TINY_PRODUCTS:
            return View(compared, metric != "l2"), lambda queries: queries

        def widened(value: int, rows: Array) -> Array:
            return xp.concatenate([rows, xp.full((len(rows), 1), value, np.float32)], axis=1)

        return View(lambda rows: widened(1, compared(rows)), True), partial(widened, -1)
