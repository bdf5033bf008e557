"""Recall against exact search."""

from __future__ import annotations

import math
import time
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ..errors import InputError, notice
from ..indexes import kind_named
from ..kernels.arrays import Host
from ..runtime.plan import task_rng
from ..stages.sample import stratified_picks
from ..storage.blocks import picked
from ..storage.ids import as_bytes
from ..storage.sources import GROUND_TRUTH, open_array
from .queries import open_queries, read_queries
from .session import Request, SearchSession

_SAMPLED_QUERIES = 1000


class RecallEvaluator:
    """Queries and their true neighbours, to try many search settings on."""

    def __init__(
        self, session: SearchSession, queries: Any, request: Request, ground_truth: Any = None
    ) -> None:
        self._session = session
        self._request = request
        manifest = session.index.manifest
        self._own = None
        self._kind = kind_named(manifest.kind)
        if manifest.rows == 0:
            raise InputError(f"{session.index.path} is trained, but has no rows; extend it first")
        if queries is None and ground_truth is not None:
            raise InputError("a ground truth is for some queries; give those too")
        if queries is None:
            self._own, queries = _own_rows(session)
        source, self._k = open_queries(manifest, queries), request.k + (self._own is not None)
        self._asked = read_queries(session.kernels, manifest, source, 0, source.rows)
        self._true_ids = None
        if ground_truth is not None:
            text = session.ids.are_text
            self._true_ids = _ground_truth(ground_truth, source.rows, request.k, text)
        session.find(self._asked[:1], request)  # loads and compiles, which are not timed

    @property
    def effort(self) -> str | None:
        """The setting that trades speed for recall, if there is one."""
        return self._kind.search_setting

    def efforts(self) -> list[int]:
        return self._kind.search_values(self._session.index.manifest, self._request.k)

    def run(self, **changes: Any) -> dict[str, Any]:
        session, settings = self._session, self._request.settings.model_copy(update=changes)
        began = time.perf_counter()
        found = session.find(
            self._asked, Request(self._k, settings, self._request.allowed), self._own
        )
        rows = session.kernels.get(found.ids)
        seconds = time.perf_counter() - began
        if self._true_ids is None:
            if not self._kind.lossless:
                found = session.originals().rerank(session.kernels, self._asked, found.ids, self._k)
            recall = _recall(
                self._true_costs, _without(self._own, *map(session.kernels.get, found))
            )
        else:
            hits = (self._true_ids[:, :, None] == session.ids_of(rows)[:, None]).any(axis=2)
            exists = self._true_ids != ("" if session.ids.are_text else -1)
            recall = float(hits[exists].mean()) if exists.any() else 1.0
        rate = round(len(rows) / seconds, 1)
        return {
            "recall": recall,
            "k": self._request.k,
            "queries": len(rows),
            "queries_per_second": rate,
            **changes,
        }

    def least_effort(self, target: float) -> dict[str, Any]:
        """The run with the least that meets the target, allowing for the queries being a sample."""
        if self.effort is None:
            return self.run()
        aim = target + math.sqrt(target * (1 - target) / (2 * len(self._asked)))
        efforts, run = self.efforts(), cache(lambda at: self.run(**{str(self.effort): efforts[at]}))
        low, high = -1, min(4, len(efforts) - 1)
        while run(high)["recall"] < aim and high < len(efforts) - 1:
            if low >= 0 and run(high)["recall"] - run(low)["recall"] < 1e-4 and high > 16:
                break  # more effort no longer helps
            low, high = high, min(high + 5, len(efforts) - 1)
        while high - low > 1 and run(high)["recall"] >= aim:
            middle = (low + high) // 2
            low, high = (low, middle) if run(middle)["recall"] >= aim else (middle, high)
        return run(high)

    def curve(self) -> list[dict[str, Any]]:
        runs: list[dict[str, Any]] = []
        for effort in self.efforts()[::3] if self.effort else ():
            runs.append(self.run(**{str(self.effort): effort}))
            if runs[-1]["recall"] >= 0.999 or (
                len(runs) > 4 and runs[-1]["recall"] - runs[-2]["recall"] < 5e-4
            ):
                break
        return runs

    @cached_property
    def _true_costs(self) -> Host:
        session, (_, settings, allowed) = self._session, self._request
        if self._kind.lossless:
            truth = session.searcher.exhaustive(self._asked, self._k, settings, allowed)
        else:
            truth = session.originals().search(session.kernels, self._asked, self._k, allowed)
        return _without(self._own, *map(session.kernels.get, truth))


def _ground_truth(given: Any, queries: int, k: int, text: bool) -> Host:
    """Padded as results are, with -1 or ''."""
    source = open_array(given, None, GROUND_TRUTH)
    if source.dtype.kind not in "iuUSOT" or source.rows != queries or source.dim < k:
        raise InputError(
            f"{source.name} holds {source.dtype} in the shape {source.shape}; "
            f"give {k} or more ids for each of {queries:,} queries"
        )
    if text == (source.dtype.kind in "iu"):
        form = "strings" if text else "integers"
        raise InputError(f"the index's ids are {form}, and {source.name} holds others; give those")
    notice(*source.notices)
    ids = source.read(0, queries)[:, :k]
    if not text:
        return source.as_int64(ids, 0)
    return np.strings.decode(as_bytes(ids.ravel())).reshape(ids.shape)


def _own_rows(session: SearchSession) -> tuple[Host, Host]:
    """Some rows' numbers and vectors."""
    manifest, kind = session.index.manifest, kind_named(session.index.manifest.kind)
    sizes, rng = np.array([manifest.rows]), task_rng(manifest.seed, "evaluate")
    picks = stratified_picks(sizes, np.minimum(sizes, _SAMPLED_QUERIES), rng)
    if not kind.lossless:
        return picks, session.originals().pick(picks)
    entries = partial(kind.entries, session.index)
    rows = picked(lambda start, stop: entries(start, stop)[0], manifest.blocks, picks)
    return rows, picked(lambda start, stop: entries(start, stop)[1], manifest.blocks, picks)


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
