"""The IVF kinds in our searcher and Faiss's, re-ranked, and after extends and merges."""

import shutil
import time
from functools import partial

import numpy as np

import annforge

from . import peers
from .measure import WHERE, Judge, seconds_of

_LISTS, _PROBES = 1024, 20


def ivf_search(data, work):
    """Queries a second in our searcher and in Faiss's, on one index of 1,024 lists at 20 probes."""
    queries, place = np.load(data / "queries.npy"), WHERE | {"overwrite": True}
    pq = annforge.IvfPqParams(n_lists=_LISTS, pq_dim=queries.shape[1] // 4)
    for params in (annforge.IvfFlatParams(), annforge.IvfSqParams(), pq):
        exports = {"faiss": work / "out"}
        index = annforge.build(data / "base.npy", work / "index", params, exports=exports, **place)
        theirs = peers.search("faiss_search", queries, "read", 10, _PROBES, 3, work / "out")
        ours = seconds_of(partial(index.search, queries, n_probes=_PROBES), repeats=3)
        rates = {"Faiss": theirs["seconds"][0, 0], "ours": ours}
        yield {"kind": params.kind} | {side: round(len(queries) / s) for side, s in rates.items()}


def refine(data, work):
    """ivf-pq with 1,024 lists and a byte for four values, re-ranking 10 x k from the source."""
    base, queries = data / "base.npy", np.load(data / "queries.npy")
    params = annforge.IvfPqParams(n_lists=_LISTS, pq_dim=queries.shape[1] // 4)
    index = annforge.build(base, work / "index", params, **WHERE)
    judge = Judge(np.load(base), queries)
    yield {
        f"recall at {probes} probes": judge.recall(
            index.search(queries, n_probes=probes, refine=10).ids
        )
        for probes in (20, 40, 80)
    }


def growth(data, work):
    """Recall at default search settings: one build, a half and ten extends, two merged halves."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")
    judge, half, place = Judge(base, queries), len(base) // 2, WHERE | {"overwrite": True}
    for params in (
        annforge.IvfFlatParams(),
        annforge.IvfSqParams(),
        annforge.IvfPqParams(n_lists=_LISTS, pq_dim=base.shape[1] // 4),
        annforge.ScannParams(pq_bits=4, pq_dim=2, reordering_bf16=True),
    ):
        annforge.build(base, work / "whole", params, **place)
        shutil.rmtree(work / "whole")  # or the timed build would find its result there
        began = time.perf_counter()
        whole = annforge.build(base, work / "whole", params, **place)
        building = time.perf_counter() - began
        halves = [
            annforge.build(rows, work / name, params, **place)
            for name, rows in (("first", base[:half]), ("second", base[half:]))
        ]
        merged, grown = annforge.merge(work / "merged", halves, **place), halves[0]
        for rows in np.array_split(base[half:], 10):
            began = time.perf_counter()
            grown = annforge.extend(grown, rows, **WHERE)
        adding = time.perf_counter() - began
        built = {"one build": whole, "ten extends": grown, "merged": merged}
        yield {
            "kind": params.kind,
            **{name: judge.recall(index.search(queries).ids) for name, index in built.items()},
            "time to add 5%, over a build's": adding / building,
        }
