"""Recall against exact search."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..indexes import kind_named
from ..kernels.arrays import Host
from ..runtime.plan import task_rng
from ..stages.ingest import spread_picks
from ..storage.blocks import picked
from .finder import Finder, Request
from .queries import open_queries, read_queries

_SAMPLED_QUERIES = 1000


def evaluate(finder: Finder, queries: Any, request: Request) -> dict[str, Any]:
    kernels, known, own = finder.kernels, finder.index.manifest, None
    if known.rows == 0:
        raise InputError(f"{finder.index.path} is trained, but has no rows; extend it first")
    if queries is None:
        own, queries = _own_rows(finder)
    source, wanted = open_queries(known, queries), request._replace(k=request.k + (own is not None))
    asked = read_queries(kernels, known, source, 0, source.rows)
    finder.find(asked[:1], wanted)  # loads and compiles, which are not timed
    began = time.perf_counter()
    found = finder.find(asked, wanted)
    kernels.get(found.ids)
    seconds = time.perf_counter() - began
    if kind_named(known.kind).exact_costs:
        truth = finder.searcher.exhaustive(asked, *wanted)
    else:
        truth = finder.originals().search(kernels, asked, wanted.k, wanted.allowed)
        found = finder.originals().rerank(kernels, asked, found.ids, wanted.k)
    return {
        "recall": _recall(*(_without(own, *map(kernels.get, each)) for each in (truth, found))),
        "k": request.k,
        "queries": len(asked),
        "queries_per_second": round(len(asked) / seconds, 1),
    }


def _own_rows(finder: Finder) -> tuple[Host, Host]:
    """Some rows' numbers and vectors."""
    known, kind = finder.index.manifest, kind_named(finder.index.manifest.kind)
    sizes, rng = np.array([known.rows]), task_rng(known.seed, "evaluate")
    picks = spread_picks(sizes, np.minimum(sizes, _SAMPLED_QUERIES), rng)
    if not kind.lossless:
        return picks, finder.originals().pick(picks)
    entries = partial(kind.entries, finder.index)
    rows = picked(lambda start, stop: entries(start, stop)[0], known.blocks, picks)
    return rows, picked(lambda start, stop: entries(start, stop)[1], known.blocks, picks)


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
