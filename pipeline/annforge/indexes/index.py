"""An open index of any kind: its description, its search, and its recall."""

from __future__ import annotations

import os
import time
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels import Kernels
from ..kernels.arrays import Array, Host
from ..kernels.probe import NoGpuError, working_gpu
from ..runtime.budget import Budget, budget_within
from ..runtime.plan import task_rng
from ..runtime.runner import local_kernels
from ..settings import Settings
from ..stages.exact import Rows, stored_vectors
from ..stages.ingest import spread_picks
from ..stages.metrics import reported
from ..storage.index import FORMAT_VERSION, StoredIndex
from ..storage.sources import open_source
from . import kind_named
from .kind import Opened, Searcher
from .queries import checked_settings, read_queries

_SAMPLED_QUERIES = 1000
_RESULTS_AT_A_TIME = 2**18


class SearchResult(NamedTuple):
    """A row per query, best first. Where fewer than k rows are found, `ids` is padded with -1."""

    ids: Host
    distances: Host  # squared L2, the inner product, or 1 - cosine


class Index:
    """Made by `annforge.open` and `annforge.build`. Data is loaded by the first search."""

    def __init__(
        self, stored: StoredIndex, source: Any, memory: int | str | None, device: str
    ) -> None:
        self._stored, self._source = stored, source
        self._host_budget, self._device = budget_within(memory), device
        self._manifest, self._kind = stored.manifest, kind_named(stored.manifest.kind)

    def __repr__(self) -> str:
        known = self._manifest
        return f"<{known.kind} index of {known.rows:,} x {known.dim} at {self.path}>"

    @property
    def path(self) -> Path:
        return self._stored.path

    def info(self) -> dict[str, Any]:
        """The manifest, with the index's path and its size in bytes."""
        files = (file for file in self._stored.arrays.folder.rglob("*") if file.is_file())
        return {
            "path": str(self.path),
            "format_version": FORMAT_VERSION,
            "metric": self._manifest.metric,
            "bytes": sum(file.stat().st_size for file in files),
            **asdict(self._manifest),
        }

    def search(self, queries: Any, k: int = 10, **settings: Any) -> SearchResult:
        """The k best rows for each query. Settings: `search_width`, or `n_probes` and `refine`."""
        k, chosen = checked_settings(self._manifest, k, settings)
        ids, costs = self._find(read_queries(self._kernels, self._manifest, queries), k, chosen)
        return SearchResult(ids, reported(costs, self._manifest.metric))

    def evaluate(self, queries: Any = None, k: int = 10, **settings: Any) -> dict[str, Any]:
        """Recall at k against exact search. A row that ties with a true neighbour counts as one.

        Without queries, some rows stand in for them, and finding the row itself does not count.
        """
        k, chosen = checked_settings(self._manifest, k, settings)
        kernels, rows, own = self._kernels, self._originals(), None
        if queries is None:
            sizes = np.array([rows.blocks.rows])
            rng = task_rng(self._manifest.seed, "evaluate")
            own = spread_picks(sizes, np.minimum(sizes, _SAMPLED_QUERIES), rng)
            queries = rows.pick(own)
        asked, wanted = read_queries(kernels, self._manifest, queries), k + (own is not None)
        self._find(asked[:1], wanted, chosen)  # loads and compiles, which are not timed
        began = time.perf_counter()
        found, _ = self._find(asked, wanted, chosen)
        seconds = time.perf_counter() - began
        truth = [kernels.get(part) for part in rows.search(kernels, asked, wanted)]
        scored = [
            kernels.get(part) for part in rows.rerank(kernels, asked, kernels.put(found), wanted)
        ]
        return {
            "recall": _recall(_without(own, *truth), _without(own, *scored)),
            "k": k,
            "queries": len(asked),
            "queries_per_second": round(len(asked) / seconds, 1),
        }

    @cached_property
    def _budget(self) -> Budget:
        """Left to choose, it takes a GPU only if the whole index fits there."""
        if self._device == "cpu":
            return self._host_budget
        try:
            on_gpu = replace(self._host_budget, device_memory=working_gpu().free_bytes)
        except NoGpuError:
            if self._device == "cuda":
                raise
            return self._host_budget
        widened = self.info()["bytes"] + 4 * self._manifest.rows * self._manifest.dim
        return on_gpu if self._device == "cuda" or widened <= on_gpu.usable else self._host_budget

    @cached_property
    def _kernels(self) -> Kernels:
        return local_kernels(self._budget.device)

    @cached_property
    def _searcher(self) -> Searcher[Any]:
        return self._kind.searcher(
            Opened(self._stored, self._kernels, self._budget, self._originals)
        )

    def _find(self, queries: Array, k: int, settings: Settings) -> tuple[Host, Host]:
        if 36 * len(queries) * k > self._budget.usable:
            raise InputError(
                f"{k:,} results for each of {len(queries):,} queries do not fit in memory; "
                "lower k, search fewer at a time, or raise --memory"
            )
        size = max(256, _RESULTS_AT_A_TIME // k)
        parts = [
            self._searcher(queries[at : at + size], k, settings)
            for at in range(0, len(queries), size)
        ]
        costs, ids = (
            np.concatenate(list(map(self._kernels.get, side))) for side in zip(*parts, strict=True)
        )
        return ids, costs

    def _originals(self) -> Rows:
        known, recorded = self._manifest, self._manifest.source
        if "vectors" in self._stored.arrays or self._kind.always_stores_vectors:
            return stored_vectors(self._stored)
        if self._source is not None:
            source = open_source(self._source)
        elif recorded["path"] and os.path.exists(recorded["path"]):
            source = open_source(recorded["path"], recorded["array"])
        else:
            raise InputError(
                f"this needs the original vectors, which a {known.kind} index does not hold, and "
                f"its source ({recorded['path'] or 'an array'}) is not here; give it with --source"
            )
        if source.fingerprint() != recorded["fingerprint"]:
            raise InputError(
                f"{source.name} does not hold the vectors that this index was built from; "
                "give those with --source, or build the index again"
            )
        return Rows(source.read, known.blocks, known.metric)


def _without(own: Host | None, costs: Host, ids: Host) -> Host:
    """The costs, less each query's own row; or less the worst, where that was not found."""
    if own is None:
        return costs
    return np.sort(np.where(ids == own[:, None], np.inf, costs), axis=1)[:, :-1]


def _recall(truth: Host, found: Host) -> float:
    exists = np.isfinite(truth)
    if not exists.any():
        return 1.0
    worst = np.where(exists, truth, truth[:, :1]).max(axis=1, keepdims=True)
    return float((found <= worst + 1e-12 * np.abs(worst)).sum() / exists.sum())
