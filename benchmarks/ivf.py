"""The IVF kinds beside Faiss's own builds and searches, and after extends and merges."""

import shutil
import time

import numpy as np

import annforge

from . import peers
from .measure import ANNFORGE, WHERE, Judge, flags, seconds_of, timed

_LISTS, _PROBES = 1024, 20


def _kinds(dim):
    return {
        "ivf-flat": ({}, "Flat"),
        "ivf-sq": ({}, "SQ8"),
        "ivf-pq": ({"pq_dim": dim // 4}, f"PQ{dim // 4}np"),
    }


def ivf(data, work):
    """Whole processes with 1,024 lists. Faiss searches both at 20 probes; we search ours."""
    base, queries = data / "base.npy", np.load(data / "queries.npy")
    judge = Judge(np.load(base), queries)
    for kind, (settings, codes) in _kinds(queries.shape[1]).items():
        outputs = work / kind, "--export", f"faiss={work / 'ours'}", "--overwrite"
        command = [*ANNFORGE, "build", kind, base, *outputs, *flags(settings | {"n_lists": _LISTS})]
        timed(command)  # fills the compile cache
        shutil.rmtree(work / kind), shutil.rmtree(work / "ours")
        ours = timed(command)
        peer = timed(peers.command("faiss_build", base, work / "peer", f"IVF{_LISTS},{codes}"))
        found = peers.search(
            "faiss_search", queries, "read", 10, _PROBES, 3, work / "ours", work / "peer"
        )
        index, theirs = annforge.open(work / kind, **WHERE), judge.recall(found["ids"][1, 0])
        probes = _PROBES  # more, if we need them to match its recall
        while judge.recall(index.search(queries, n_probes=probes).ids) < theirs and probes < 40:
            probes += 1
        seconds = seconds_of(lambda i=index, p=probes: i.search(queries, n_probes=p), repeats=3)
        yield {
            "kind": kind,
            "Faiss s": peer.seconds,
            "ours s": ours.seconds,
            "speed-up": peer.seconds / ours.seconds,
            "Faiss recall": theirs,
            "our recall": judge.recall(found["ids"][0, 0]),
            "Faiss imbalance": found["imbalance"][1, 0],
            "our imbalance": found["imbalance"][0, 0],
            "Faiss queries/s": round(len(queries) / found["seconds"][1, 0]),
            "our queries/s": round(len(queries) / seconds),
            "at probes": probes,
        }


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
