"""ScaNN's search. It differs from the index's own in its codes, its tables and its arithmetic.

Under `l2` it scores plain codes, and otherwise it ranks leaves, codes and rows by dot product. Its
tables hold 8-bit integers. It keeps twice the candidates, since a row may be in two leaves, and a
row that it finds twice gets the mean of its costs.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...indexes.kind import SearchContext, Values
from ...indexes.probing import ProbingSearcher, Scan
from ...indexes.scann.encode import from_bfloat16
from ...indexes.scann.params import default_probes
from ...indexes.scann.search import DEFAULT_REFINE, RESIDUALS, held_spans, leaf_lists, rounded_rows
from ...kernels.arrays import LEAST_MAGNITUDE, AdcTable, Array, CodeLists, Host, TopK
from ...stages.bitset import Bitset
from ...stages.exact import VectorReader
from ...storage.blocks import Blocks
from ..rows import stored_rows
from .engine import Engine
from .faiss import float32_probes, with_costs
from .trial import K, compared, ordered, pool_costs

LEAVES, CANDIDATES = "leaves_to_search", "pre_reorder_num_neighbors"
_LEVELS = 127
_MOST_CANDIDATES, _CANDIDATES_AT_A_TIME = 3000, 2**19


class Scann(Engine):
    name, setting = "ScaNN", LEAVES

    @property
    def reordering(self) -> str | None:
        """The dtype of the rows that it re-ranks by."""
        return self.options.reordering_dtype or self.manifest.statistics["reordering"]

    @property
    def levels(self) -> int:
        return 0 if self.options.table_dtype == "float32" else _LEVELS

    @property
    def plain(self) -> bool:
        return self.manifest.metric == "l2"

    def usual_settings(self) -> Values:
        search, usual = self.manifest.search, default_probes(self.manifest.params["n_leaves"])
        candidates = {CANDIDATES: K * (search.get("refine") or DEFAULT_REFINE)}
        return {LEAVES: search.get("n_probes", usual)} | (candidates if self.reordering else {})

    def for_top(self, k: int) -> Self:
        if not self.reordering:
            return self
        return self.with_settings(**{CANDIDATES: self.settings[CANDIDATES] * max(k, K) // K})

    def searcher(self, context: SearchContext) -> _Searcher:
        return _Searcher(context, self)

    def query_nanoseconds(self, value: float) -> float:
        manifest, params = self.manifest, self.manifest.params
        subspaces, leaves = manifest.dim // params["pq_dim"], params["n_leaves"]
        each_row = subspaces * (0.04 if params["pq_bits"] == 4 else 0.7)
        reordering = self.settings.get(CANDIDATES, 0) * (250 + 0.3 * manifest.dim)
        scanning = value * (200 + each_row * 2 * manifest.rows / leaves)
        return leaves * (2 + 0.06 * manifest.dim) + scanning + reordering

    def finer(self) -> Iterator[tuple[str, Self]]:
        candidates, chosen = self.settings.get(CANDIDATES, _MOST_CANDIDATES), self.export.chosen
        for more in (3 * candidates, 10 * candidates):
            if more <= _MOST_CANDIDATES:
                yield f"{CANDIDATES} {more}", self.with_settings(**{CANDIDATES: more})
        if self.reordering == "bfloat16" and "reordering_dtype" not in chosen:
            yield "reordering_dtype float32", self.with_options(reordering_dtype="float32")
        if self.levels and "table_dtype" not in chosen:
            yield "table_dtype float32", self.with_options(table_dtype="float32")

    def remedy(self) -> str:
        if not self.reordering:
            return "build with reordering_bf16, since ScaNN cannot re-rank from the source"
        if self.manifest.metric == "cosine":
            return "lower pq_dim, or centre the vectors if they lie far from the origin"
        return "lower pq_dim, or raise pq_bits"

    @property
    def needs_trial(self) -> bool:
        return True

    def rankings(self, queries: Host, rows: Host, pools: Host) -> tuple[Host, Host]:
        arrays, metric, plain = self.export.index.arrays, self.manifest.metric, self.plain
        codes, leaves = (arrays.read(name, 0, len(rows)) for name in ("codes", "leaves"))
        centroids, subspaces = arrays.read("centres"), np.arange(codes.shape[1])

        def scores(query: Host, pool: Host) -> tuple[Host, Host]:
            origins = centroids[leaves[pool, 0]].astype(np.float64)
            decoded = origins + words[codes[pool], subspaces].reshape(len(pool), -1)
            own = -decoded @ query if metric == "ip" else ((decoded - query) ** 2).sum(axis=1)
            by_subspace = query.reshape(len(subspaces), -1)
            table = (served_words - by_subspace) ** 2 if plain else -served_words * by_subspace
            table = table.sum(axis=2)
            if self.levels:
                step = max(np.abs(table).max(), LEAST_MAGNITUDE) / self.levels
                table = np.rint(table / step) * step
            served = table[served_codes[pool], subspaces].sum(axis=1)
            return own, served if plain else served - (origins @ query).astype(np.float32)

        words, served_words = (
            arrays.read(name).reshape(-1, len(subspaces), self.manifest.params["pq_dim"])
            for name in ("codebook", "plain_codebook" if plain else "codebook")
        )
        served_codes = arrays.read("plain_codes", 0, len(rows)) if plain else codes
        own, served = map(np.stack, zip(*map(scores, queries, pools), strict=True))
        exact, search = compared(rows, metric), self.manifest.search
        rounded = (
            from_bfloat16(arrays.read("bfloat16", 0, len(rows))) if "bfloat16" in arrays else rows
        )
        reordering = self.manifest.statistics["reordering"]
        own = ordered(
            pools, own, K * (search.get("refine") or (DEFAULT_REFINE if reordering else 1))
        )
        own_rows = compared(rounded, metric) if reordering == "bfloat16" else exact
        served = ordered(pools, served, self.settings.get(CANDIDATES, K))
        served_rows = rounded if self.reordering == "bfloat16" else exact.astype(np.float32)
        return (
            ordered(own, pool_costs(queries, own_rows, own, metric == "ip")),
            ordered(served, pool_costs(queries, served_rows, served, not plain)),
        )


class _Searcher(ProbingSearcher[Values]):
    def __init__(self, context: SearchContext, engine: Scann) -> None:
        super().__init__(context)
        self._engine, self._spans = engine, held_spans(self._manifest, context.budget)
        codebook = self._arrays.read("plain_codebook" if engine.plain else "codebook")
        words, self._inner_product = self._kernels.put(codebook.T[None]), not engine.plain
        self._table = AdcTable(
            words, self._centroids, not engine.plain, plain=engine.plain, levels=engine.levels
        )

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        kernels, count = self._kernels, self._candidates(max(k, settings.get(CANDIDATES, 0)), 1)
        found = []
        for start, stop in Blocks(len(queries), max(1, _CANDIDATES_AT_A_TIME // count)):
            entries = self._probe(queries[start:stop], 2 * count, settings[LEAVES], settings, None)
            found.append(
                _each_row_once(kernels.get(entries.costs), kernels.get(entries.ids), count)
            )
        best = TopK(*(kernels.put(np.concatenate(side)) for side in zip(*found, strict=True)))
        return self._reordered(queries, best.ids, k) if self._engine.reordering else best

    def _reordered(self, queries: Array, candidates: Array, k: int) -> TopK:
        """A dot product in float32 ties rows that differ by less than its last digit."""
        kernels, count = self._kernels, min(8 * k, candidates.shape[1])
        costs, ids = map(kernels.get, self._rows.rerank(kernels, queries, candidates, count))
        if self._inner_product:
            costs = costs.astype(np.float32)
            noise = np.random.default_rng(0).uniform(-1, 1, costs.shape)
            costs = costs + noise * np.spacing(np.where(ids < 0, 0, costs))
        order = costs.argsort(axis=1, kind="stable")[:, :k]
        return TopK(*(kernels.put(np.take_along_axis(side, order, 1)) for side in (costs, ids)))

    def _nearest_lists(self, queries: Array, count: int) -> TopK:
        kernels, centroids = self._kernels, self._host_centroids
        how = min(count, len(centroids)), self._inner_product
        labels = np.concatenate(list(float32_probes(kernels.get(queries), centroids, *how)))
        if self._engine.plain:
            return TopK(kernels.xp.zeros(labels.shape), kernels.put(labels))
        costs, ids = with_costs(kernels, queries, self._centroids, labels, True)
        return TopK(costs.astype(np.float32).astype(np.float64), ids)

    def _scan(self, scan: Scan, settings: Values) -> None:
        for lists in self._held or self._read_lists(scan.probes.ids):
            self._kernels.scan_lists(lists, self._table, scan.queries, scan.probes, scan.best)

    def _read_lists(self, probes: Array | None = None) -> Iterator[CodeLists]:
        columns = ("plain_codes", "plain_codes") if self._engine.plain else RESIDUALS
        return (each[0] for each in leaf_lists(self._context, self._spans, columns, probes))

    @cached_property
    def _held(self) -> list[CodeLists] | None:
        return list(self._read_lists()) if len(self._spans) == 1 else None

    @cached_property
    def _host_centroids(self) -> Host:
        return self._arrays.read("centres")

    @cached_property
    def _rows(self) -> VectorReader:
        if self._engine.reordering == "bfloat16":
            return rounded_rows(self._context, "l2" if self._engine.plain else "ip")
        originals = self._context.originals()
        if originals.metric != "cosine":
            return originals
        unit = partial(stored_rows, metric="cosine", dtype=np.dtype(np.float32))
        return VectorReader(lambda *rows: unit(originals.read(*rows)), originals.blocks, "ip")


def _each_row_once(costs: Host, entries: Host, count: int) -> tuple[Host, Host]:
    """The best rows, from entries that have the ids 2 row and 2 row + 1."""
    order = entries.argsort(axis=1)
    costs, rows = (np.take_along_axis(side, order, axis=1) for side in (costs, entries >> 1))
    asking, first = np.nonzero((rows[:, 1:] == rows[:, :-1]) & (rows[:, 1:] >= 0))
    costs[asking, first] = (costs[asking, first] + costs[asking, first + 1]) / 2
    costs[asking, first + 1], rows[asking, first + 1] = np.inf, -1
    best = costs.argsort(axis=1, kind="stable")[:, :count]
    return np.take_along_axis(costs, best, axis=1), np.take_along_axis(rows, best, axis=1)
