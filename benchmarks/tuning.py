"""What `tune` costs, and how its job compares with a sweep."""

import math
from functools import partial

import numpy as np

import annforge

from .measure import ANNFORGE, WHERE, Judge, flags, seconds_of, timed


def tune(data, work):
    """tune auto at recall 0.95, judged on unseen queries. The sweep builds whole indexes."""
    base, queries = data / "base.npy", np.load(data / "queries.npy")
    judge, job = Judge(np.load(base), queries), work / "job.toml"
    tuning = timed([*ANNFORGE, "tune", "auto", base, "--out", job, *flags({"recall": 0.95})])
    building = timed([*ANNFORGE, "run", job, *flags({})])
    index, root = annforge.open(work / "job-index", **WHERE), math.isqrt(len(judge.base))
    sweep = [annforge.VamanaParams(graph_degree=r, visited_size=2 * r) for r in (16, 32, 64)]
    sweep += [annforge.IvfSqParams(n_lists=root * factor) for factor in (1, 2, 4, 8)]
    built = (
        annforge.build(base, work / "swept", params, overwrite=True, **WHERE) for params in sweep
    )
    yield {
        "kind": index.info()["kind"],
        "tune s": tuning.seconds,
        "its job s": building.seconds,
        "recall": judge.recall(index.search(queries).ids),
        "queries/s": round(len(queries) / seconds_of(partial(index.search, queries), 3)),
        "the sweep's best": round(max(_rate(each, queries, judge) for each in built)),
    }


def _rate(index, queries, judge):
    """At the least effort that reaches recall 0.95."""
    name, effort = ("n_probes", 2) if "n_lists" in index.info()["params"] else ("search_width", 10)
    while judge.recall(index.search(queries, **{name: effort}).ids) < 0.95:
        if (effort := math.ceil(effort * 1.2)) > 500:
            return 0
    return len(queries) / seconds_of(partial(index.search, queries, **{name: effort}), 3)
