"""Searches one index in one process: on which device, in what batches, and when exhaustively."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, notice
from ..indexes import kind_named
from ..indexes.kind import SearchContext, Searcher
from ..indexes.parts import kind_of
from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Host, TopK
from ..kernels.probe import NoGpuError, working_gpu
from ..runtime.budget import Budget
from ..runtime.runner import local_kernels
from ..stages.bitset import Bitset
from ..stages.exact import VectorReader
from ..stages.metrics import reported
from ..storage.ids import Ids
from ..storage.index import StoredIndex
from ..storage.sources import Source
from .filters import Filter
from .originals import find_originals
from .queries import checked_settings, read_queries

_RESULTS_AT_A_TIME = 2**18
_FEW_ROWS, _FEW_SHARE = 100_000, 0.02


class SearchResult(NamedTuple):
    """A row per query, best first. If fewer than k rows are found, -1 or '' pads `ids`."""

    ids: Host
    distances: Host  # squared L2, the inner product, 1 - cosine, or the L1 or Minkowski distance


class Request(NamedTuple):
    k: int
    settings: Any  # the kind's, or a dict of an engine's
    allowed: Bitset | None

    @classmethod
    def checked(
        cls, index: StoredIndex, k: int, filter: Filter, settings: dict[str, Any]
    ) -> Request:
        return cls(*checked_settings(index.manifest, k, settings), filter.allowed(index))


@dataclass
class SearchSession:
    """Data is loaded by the first search."""

    index: StoredIndex
    sources: Sequence[Any]  # the original vectors, if they are not where the manifest says
    host_budget: Budget
    device: str
    in_task: bool = False  # then the worker says how many threads there are
    few_queries: bool = False  # then a graph that does not fit is searched where it is stored
    engine: Callable[[SearchContext], Searcher[Any]] | None = None  # in place of the kind's search

    def search(self, queries: Source, start: int, stop: int, request: Request) -> SearchResult:
        manifest, k = self.index.manifest, request.k
        if 36 * (stop - start) * k > self.budget.usable:
            raise InputError(
                f"{k:,} results for each of {stop - start:,} queries do not fit in memory; "
                "lower k, search fewer at a time, or raise --memory"
            )
        given = request.settings.model_fields_set
        if self.budget.device == "cpu" and "preferred_smem_carveout" in given:
            notice("preferred_smem_carveout has no effect on a CPU")
        size = max(256, min(_RESULTS_AT_A_TIME // k, self.budget.usable // (64 * manifest.dim)))
        batches = (
            read_queries(self.kernels, manifest, queries, at, min(at + size, stop))
            for at in range(start, stop, size)
        )
        found = [[self.kernels.get(side) for side in self.find(each, request)] for each in batches]
        costs, rows = map(np.concatenate, zip(*found, strict=True))
        if getattr(request.settings, "metric_udf", None) is None:
            costs = reported(costs, manifest.params)
        with np.errstate(over="ignore"):
            return SearchResult(self.ids_of(rows), costs.astype(np.float32))

    def find(self, queries: Array, request: Request, query_rows: Host | None = None) -> TopK:
        """Under a filter, k rows come back whenever k are allowed.

        `query_rows` are the queries' row numbers, if they were sampled from the index.
        """
        rows, (k, _, allowed) = self.index.manifest.rows, request
        if rows == 0 or (allowed and allowed.size == 0):
            return TopK.empty(self.kernels.xp, len(queries), k)
        if allowed and allowed.size <= max(20 * k, min(_FEW_SHARE * rows, _FEW_ROWS)):
            return self.searcher.exhaustive(queries, *request)
        if query_rows is None:
            best = self.searcher.search(queries, *request)
        else:
            best = self.searcher.search_from_rows(self.kernels.put(query_rows), queries, *request)
        if allowed and len(short := self.kernels.xp.flatnonzero(best.ids[:, -1] < 0)):
            best.costs[short], best.ids[short] = self.searcher.exhaustive(queries[short], *request)
        return best

    @cached_property
    def kernels(self) -> Kernels:
        return active_kernels() if self.in_task else local_kernels(self.budget.device)

    @cached_property
    def searcher(self) -> Searcher[Any]:
        # It must not refer back to the session, or what it loads would outlive them both.
        originals = partial(_originals, self.index, self.sources)
        opened = SearchContext(self.index, self.kernels, self.budget, originals, self.few_queries)
        return (self.engine or kind_of(self.index).searcher)(opened)

    def originals(self) -> VectorReader:
        return _originals(self.index, self.sources)

    @cached_property
    def budget(self) -> Budget:
        """With the device "auto", a GPU is used only if the whole index fits there."""
        if self.device == "cpu":
            return self.host_budget
        try:
            on_gpu = replace(self.host_budget, device_memory=working_gpu().free_bytes)
        except NoGpuError:
            if self.device == "cuda":
                raise
            return self.host_budget
        widened = self.index.arrays.nbytes + 4 * self.index.manifest.rows * self.index.manifest.dim
        return on_gpu if self.device == "cuda" or widened <= on_gpu.usable else self.host_budget

    @cached_property
    def ids(self) -> Ids:
        return Ids(self.index)

    @cached_property
    def _loaded_ids(self) -> Host | None:
        """All the user's ids, if the index has any and they take little memory."""
        manifest = self.index.manifest
        fits = self.ids.shown_dtype.itemsize * manifest.rows <= self.budget.on_host // 8
        return self.ids.read(0, manifest.rows) if manifest.ids and fits else None

    def ids_of(self, rows: Host) -> Host:
        out = np.full(rows.shape, "" if self.ids.are_text else -1, self.ids.shown_dtype)
        found = rows >= 0
        if found.any():
            rows, loaded = rows[found], self._loaded_ids
            out[found] = self.ids.shown(self.ids.of(rows) if loaded is None else loaded[rows])
        return out


def _originals(index: StoredIndex, sources: Sequence[Any]) -> VectorReader:
    """A source is looked for anew each time, since it may have changed."""
    vectors = kind_named(index.manifest.kind).stored_vectors(index) or find_originals(
        index, sources
    )
    return VectorReader(vectors.read, index.manifest.blocks, index.manifest.metric)
