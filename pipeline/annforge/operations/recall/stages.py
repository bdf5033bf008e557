"""The stages that measure recall. Queries and their true neighbours are handed over in scratch."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...errors import InputError, notice
from ...indexes.kind import SearchContext, Searcher
from ...indexes.parts import kind_of
from ...kernels import active_kernels
from ...kernels.arrays import Array, Host, TopK, ceil_div
from ...runtime.budget import Budget
from ...runtime.plan import Plan, Stage
from ...runtime.runner import local_kernels
from ...stages.bitset import Bitset
from ...stages.exact import VectorReader, compare_all
from ...stages.metrics import as_compared, metric_of
from ...stages.sample import Sample
from ...stages.work import copying, exact_search
from ...storage.blocks import Blocks
from ...storage.conditions import Condition
from ...storage.costs import reads
from ...storage.ids import as_bytes
from ...storage.index import Manifest
from ...storage.scratch import Scratch, loading, saving
from ...storage.sources import GROUND_TRUTH, Source, open_array
from ..filters import Filter
from ..queries import checked_settings, open_queries, read_queries
from ..session import Request, SearchSession

_SAMPLED_QUERIES, _LEAST_BATCH = 1000, 64
_MOST_TASKS, _MOST_TOP_K_BYTES = 256, 2**28  # of the ground truth, before they are merged
_TIE = 1e-12  # costs that differ by this share are equal


@dataclass(frozen=True)
class Evaluation:
    """What to measure. Without queries, a sample of the index's own rows stands in for them."""

    queries: Any = None
    k: int = 10
    filter: Any = None
    ground_truth: Any = None
    report: Any = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    where: str | None = None

    @property
    def whole_filter(self) -> Filter:
        return Filter(self.filter, self.where)

    @classmethod
    def of(cls, **table: Any) -> Evaluation:
        """Reads a job file's table, in which any key that is not a field is a search setting."""
        named = {key: table.pop(key) for key in cls.__dataclass_fields__.keys() & table.keys()}
        return cls(**named, settings=table)

    def check(self, manifest: Manifest) -> None:
        checked_settings(manifest, self.k, self.settings)
        if self.where is not None:
            Condition.parse(self.where).check(manifest.attributes)
        if self.queries is not None:
            source = open_queries(manifest, self.queries)
            read_queries(local_kernels("cpu"), manifest, source, 0, source.rows)


class RecallStages:
    def __init__(self, session: SearchSession, evaluation: Evaluation, scratch: Scratch) -> None:
        manifest, queries = session.index.manifest, evaluation.queries
        self._session, self._manifest, self._scratch = session, manifest, scratch
        self._kind, self._filter = kind_of(session.index), evaluation.whole_filter
        self.k, self.settings = checked_settings(manifest, evaluation.k, evaluation.settings)
        if queries is None and evaluation.ground_truth is not None:
            raise InputError("a ground truth is for some queries; give those too")
        self._queries = None if queries is None else open_queries(manifest, queries)
        self.count = self._queries.rows if self._queries else min(manifest.rows, _SAMPLED_QUERIES)
        self._true_ids = None
        if evaluation.ground_truth is not None:
            self._true_ids = self._checked_ids(evaluation.ground_truth)
        self._lossless = self._kind.lossless and bool(session.index.segments)
        self._blocks = self._kind.entry_blocks(session.index) if self._lossless else manifest.blocks
        self._sample = Sample(
            scratch, "queries", self._blocks, manifest.dim, np.float32, manifest.seed
        )
        self._found_k = self.k + (queries is None)  # a sampled query finds its own row too
        self._true_k = self._found_k + 1  # one more shows whether the last one ties

    def through(self, engine: Callable[[SearchContext], Searcher[Any]]) -> RecallStages:
        """The same queries and truth, for an engine's search. A `search` gets all its settings."""
        vars(self._session).pop("searcher", None)  # there may be no room for both
        other = copy.copy(self)
        other._session = replace(self._session, engine=engine)
        return other

    def ground_truth(self) -> Plan:
        """Exact search: each task takes a span of rows, and one more merges their top-k lists."""
        blocks, dim = self._blocks, self._manifest.dim
        query_bytes, top_k_bytes = 8 * self.count * dim, 16 * self.count * self._true_k
        itemsize = np.dtype(self._manifest.dtype).itemsize
        all_rows = reads(blocks.rows * dim * itemsize, len(blocks))
        sampling = self._sample.stage("sample queries", self._read_true_rows, self.count)
        cost = min(1, self.count / len(blocks)) * all_rows + self._sample.saving_cost(self.count)
        sampling = replace(sampling, cost=cost)
        peak = query_bytes + top_k_bytes + blocks.rows // 4
        local = (
            bool(self._queries) or self._filter.rows is not None
        )  # workers may not see those files
        cost = self._sample.loading_cost(self.count) + saving(query_bytes // 2)
        reading = Stage.on_host("read queries", self._save_queries, 1, peak, local=local, cost=cost)
        stages = [reading] if self._queries else [sampling, reading]
        if self._true_ids:
            return stages
        tasks = np.clip(_MOST_TOP_K_BYTES // top_k_bytes, 1, _MOST_TASKS).item()
        spans = blocks.spans(blocks.size * max(2, ceil_div(len(blocks), tasks)))
        searching, merging = partial(self._search_exactly, spans), partial(self._merge, len(spans))
        tasks, peak = len(spans), peak + 16 * blocks.size * dim
        cost = all_rows + exact_search(blocks.rows, self.count, dim)
        cost += tasks * (loading(query_bytes // 2) + saving(top_k_bytes))
        merged = tasks * (loading(top_k_bytes) + copying(8 * top_k_bytes)) + saving(top_k_bytes)
        return [
            *stages,
            Stage("ground truth", searching, tasks, peak, "", cost=cost),
            Stage.on_host("merge top-k", merging, 1, 6 * top_k_bytes, cost=merged),
        ]

    def search(self, changes: dict[str, Any], budget: Budget, what: str = "search") -> Stage:
        """An index that one worker can hold is loaded by only one. Otherwise all share the work."""
        size = max(_LEAST_BATCH, ceil_div(self.count, 1 if self._fits(budget) else budget.workers))
        batches = Blocks.even(self.count, size)
        name = ", ".join([what, *(f"{key}={value}" for key, value in changes.items())])
        return Stage(name, partial(self._search, changes, batches), len(batches), budget.usable)

    def _fits(self, budget: Budget) -> bool:
        return self._session.index.arrays.nbytes <= budget.usable // 2

    def _read_true_rows(self, start: int, stop: int) -> tuple[Host, Host]:
        """Row numbers and original vectors: from the index if it has them, or from its source."""
        if self._lossless:
            return self._kind.entries(self._session.index, start, stop)
        return np.arange(start, stop), self._originals.read(start, stop)

    @cached_property
    def _originals(self) -> VectorReader:
        return self._session.originals()

    def _checked_ids(self, given: Any) -> Source:
        source, text = open_array(given, None, GROUND_TRUTH), self._session.ids.are_text
        if source.dtype.kind not in "iuUSOT" or source.rows != self.count or source.dim < self.k:
            raise InputError(
                f"{source.name} holds {source.dtype} in the shape {source.shape}; "
                f"give {self.k} or more ids for each of {self.count:,} queries"
            )
        if text == (source.dtype.kind in "iu"):
            form = "strings" if text else "integers"
            raise InputError(
                f"the index's ids are {form}, and {source.name} holds others; give those"
            )
        notice(*source.notices)
        return source

    def _save_queries(self, _: int) -> None:
        kernels, saved = active_kernels(), dict[str, Any]()
        if self._queries:
            queries = read_queries(kernels, self._manifest, self._queries, 0, self.count)
        else:
            saved["query_rows"], vectors = self._sample.load()
            queries = as_compared(kernels, vectors, self._manifest.metric)
        if allowed := self._filter.allowed(self._session.index):
            saved |= {"bits": allowed.bits, "allowed": allowed.size}
        if source := self._true_ids:  # padded as results are, with -1 or ''
            ids = source.read(0, self.count)[:, : self.k]
            if self._session.ids.are_text:
                saved["true_ids"] = np.strings.decode(as_bytes(ids.ravel())).reshape(ids.shape)
            else:
                saved["true_ids"] = source.as_int64(ids, 0)
        self._scratch.save("queries", queries=kernels.get(queries), **saved)

    def _load_queries(self) -> tuple[dict[str, Host], Bitset | None]:
        saved = self._scratch.load("queries")
        if "bits" not in saved:
            return saved, None
        return saved, Bitset(saved.pop("bits"), self._manifest.rows, int(saved.pop("allowed")))

    def _search_exactly(self, spans: Blocks, span: int) -> None:
        kernels, manifest, (saved, allowed) = active_kernels(), self._manifest, self._load_queries()
        queries = kernels.put(saved["queries"])
        best = TopK.empty(kernels.xp, self.count, self._true_k)
        metric = metric_of(manifest.params, getattr(self.settings, "metric_udf", None))
        for block in self._blocks.cover(*spans[span]):
            rows, vectors = self._read_true_rows(*block)
            if allowed:
                wanted = allowed.bits[rows >> 5] >> (rows & 31) & 1 == 1
                rows, vectors = rows[wanted], vectors[wanted]
            if len(rows):
                vectors = as_compared(kernels, vectors, manifest.metric)
                compare_all(kernels, queries, vectors, kernels.put(rows), metric, best)
        self._scratch.save(
            f"top-k-{span}", costs=kernels.get(best.costs), ids=kernels.get(best.ids)
        )

    def _merge(self, spans: int, _: int) -> None:
        query_rows = self._scratch.load("queries", "query_rows").get("query_rows")
        costs, ids = TopK.empty(np, self.count, self.k + 1)
        names = (f"top-k-{span}" for span in range(spans))
        for more in self._scratch.load_each(names, 16 * self.count * self._true_k):
            if query_rows is not None:
                more["costs"][more["ids"] == query_rows[:, None]] = np.inf
            costs, ids = np.hstack([costs, more["costs"]]), np.hstack([ids, more["ids"]])
            order = np.argsort(costs, axis=1, kind="stable")[:, : self.k + 1]
            costs, ids = (np.take_along_axis(side, order, axis=1) for side in (costs, ids))
        self._scratch.save("truth", costs=costs, ids=ids)

    def _search(
        self, changes: dict[str, Any], batches: Blocks, batch: int
    ) -> tuple[list[int], int, float]:
        """The queries by how many true neighbours each found; how many there are; the seconds."""
        session, some = self._session, slice(*batches[batch])
        saved, allowed = self._load_queries()
        saved = {name: values[some] for name, values in saved.items()}
        queries, query_rows = session.kernels.put(saved["queries"]), saved.get("query_rows")
        settings = changes if session.engine else self.settings.model_copy(update=changes)
        request = Request(self._found_k, settings, allowed)
        if (
            self._fits(session.budget) and not session.engine
        ):  # otherwise one query may take a whole pass
            session.find(queries[:1], request)  # loads and compiles, which are not timed
        began = time.perf_counter()
        found = TopK(*map(session.kernels.get, session.find(queries, request, query_rows)))
        seconds = time.perf_counter() - began
        if (true_ids := saved.get("true_ids")) is not None:
            hits = (true_ids[:, :, None] == session.ids_of(found.ids)[:, None]).any(axis=2)
            exists = true_ids != ("" if session.ids.are_text else -1)
            return self._spread((hits & exists).sum(axis=1)), int(exists.sum()), seconds
        truth = TopK(**{name: side[some] for name, side in self._scratch.load("truth").items()})
        return *self._count_hits(queries, found, truth, query_rows), seconds

    def _spread(self, hits: Host) -> list[int]:
        return np.bincount(hits, minlength=self.k + 1).tolist()

    def _count_hits(
        self, queries: Array, found: TopK, truth: TopK, query_rows: Host | None
    ) -> tuple[list[int], int]:
        """A row that ties with the last true neighbour counts as one.

        That takes true costs. An engine's search leaves them infinite if it does not know them.
        """
        kernels, exists = self._session.kernels, np.isfinite(truth.costs[:, :-1])
        worst = np.where(exists, truth.costs[:, :-1], truth.costs[:, :1]).max(axis=1)
        limit = worst + _TIE * np.abs(worst)
        tied = np.flatnonzero(np.isfinite(limit) & (truth.costs[:, -1] <= limit))
        if len(tied) and (not self._lossless or np.isinf(found.costs[found.ids >= 0]).any()):
            asked, candidates = queries[kernels.put(tied)], kernels.put(found.ids[tied])
            exact = self._originals.rerank(kernels, asked, candidates, self._found_k)
            found.costs[tied], found.ids[tied] = map(kernels.get, exact)
        apart = np.arange(len(limit))[:, None] * (self._manifest.rows + 1)  # one isin serves all
        hits = np.isin(found.ids + apart, (truth.ids[:, :-1] + apart)[exists])
        hits[tied] |= found.costs[tied] <= limit[tied, None]
        if query_rows is not None:
            hits &= found.ids != query_rows[:, None]
        return self._spread(np.minimum(hits.sum(axis=1), exists.sum(axis=1))), int(exists.sum())
