"""The recall that the gate prints for each export, beside what the real engine serves."""

import logging
import shutil
from itertools import product

import numpy as np

import annforge

from . import hard, peers
from .measure import Judge, seconds_of

TARGET = 0.95
METRICS = "l2", "ip", "cosine"
GRAPH_FORMATS = "diskann", "diskann-ssd", "faiss", "hnswlib"


def builds(rows, dim):
    """Each one's name, parameters and formats."""
    lists, subspace = round(rows**0.5), {"pq_dim": 2, "pq_bits": 4}
    yield "vamana", annforge.VamanaParams, {}, GRAPH_FORMATS
    yield "cagra", annforge.CagraParams, {"graph_degree": 32}, GRAPH_FORMATS
    yield "flat", annforge.FlatParams, {}, ["faiss"]
    yield "ivf-flat", annforge.IvfFlatParams, {"n_lists": lists}, ["faiss"]
    yield "ivf-sq", annforge.IvfSqParams, {"n_lists": lists}, ["faiss"]
    yield "ivf-pq", annforge.IvfPqParams, {"n_lists": lists, "pq_dim": dim}, ["faiss"]
    reordered = {"n_leaves": lists, "reordering_bf16": True}
    yield "scann 4", annforge.ScannParams, reordered | subspace, ["scann"]
    yield "scann 8", annforge.ScannParams, reordered | {"pq_dim": 4}, ["scann"]


def engine_ids(export, metric, queries, values):
    """The real engine's results at each value of its setting. 0 is the stored one."""
    folder, name = export["path"], export["format"]
    if name in ("faiss", "scann"):  # their files hold it
        listed = ",".join(map(str, values))
        how = ("read", 10, listed, 1) if name == "faiss" else (10, listed)
        return peers.search(f"{name}_search", queries, *how, folder)["ids"][0]
    values = [value or next(iter(export["search"].values())) for value in values]
    if name == "hnswlib":
        found = (peers.search("hnswlib_search", queries, metric, 10, ef, folder) for ef in values)
        return [each["ids"][0] for each in found]
    layout, widths = "disk" if "ssd" in name else "memory", ",".join(map(str, values))
    return peers.search("diskann_search", queries, layout, 10, widths, 1, folder)["ids"][0]


def compared(base, queries, work, wants, from_rows=False):
    """`from_rows` gives the gate no queries, so that it samples the rows."""
    logging.getLogger("annforge").setLevel(logging.ERROR)
    for metric in METRICS:
        judge = None
        for name, params, settings, formats in builds(*base.shape):
            if not (formats := [each for each in formats if wants(f"{name} {each} {metric}")]):
                continue
            judge = judge or Judge(base, queries, metric)
            chosen = params(metric=metric, **settings)
            index = annforge.build(base, work / "index", chosen, overwrite=True)
            for format in formats:
                case = {"build": name, "format": format, "metric": metric}
                yield case | _gated(
                    index, format, work / "out", judge, None if from_rows else queries
                )


def _gated(index, format, folder, judge, queries):
    shutil.rmtree(folder, ignore_errors=True)
    try:
        export = annforge.export(index, format, folder, min_recall=TARGET, queries=queries)
    except annforge.LowRecallError:  # then the usual setting is compared
        asked = judge.queries if queries is None else queries
        export = annforge.export(index, format, folder, queries=asked)
    run = export["evaluation"]
    stored = export["search"].get(run["setting"], 0) if run["target"] else 0
    least = 10 if format != "scann" and run["setting"] != "nprobe" else 1
    lower = sorted({v for share in (1.15, 1.3, 1.51, 2) if least <= (v := int(stored / share))})
    asked = judge.queries.astype(np.float32)
    served, *below = map(judge.recall, engine_ids(export, judge.metric, asked, [0, *lower]))
    enough = [value for value, recall in zip(lower, below, strict=True) if recall >= TARGET]
    finer = [
        f"{name} {value}" for name, value in export["options"].items() if value not in (None, False)
    ]
    return {
        "gate": "passed" if run["target"] else "failed",
        "stored": ", ".join([*map(str, export["search"].values()), *finer]).replace(
            ", include_dataset True", ""
        ),
        "printed": run["recall"],
        "served": float(served),
        "served less printed": f"{served - run['recall']:+.3f}",
        "over the least": stored / min(enough) if enough else 1.0,
    }


def served(data, work, chosen):
    """At recall 0.95, on 1,000 queries. The gate gets them, or else samples the rows."""
    base, queries = np.load(data / "base.npy")[: chosen.rows], np.load(data / "queries.npy")[:1000]
    for from_rows in (False, True):
        for row in compared(base, queries, work, chosen.wants, from_rows):
            yield {"gate's queries": "rows" if from_rows else "given"} | row


def served_hard(chosen, work):
    """The same on the small, hard sets of `hard.py`, with the queries given."""
    for name in hard.SETS:
        base, queries = hard.rows_and_queries(name, chosen.rows or 10_000)

        def wants(case, name=name):
            return chosen.wants(f"{name} {case}")

        yield from ({"set": name} | row for row in compared(base, queries, work, wants))


def scann_rate(data, work):
    """Queries a second on one thread and one index: ScaNN's `search_batched`, and our search."""
    import scann

    from annforge.runtime.runner import local_kernels

    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")[:1000].astype("f4")
    for (name, params, settings, _), metric in product(builds(*base.shape), ("l2", "cosine")):
        if name.startswith("scann"):
            exports, chosen = {"scann": work / "out"}, params(metric=metric, **settings)
            index = annforge.build(base, work / "index", chosen, exports=exports, overwrite=True)
            searcher = scann.scann_ops_pybind.load_searcher(str(work / "out"))
            ids, judge = index.search(queries).ids, Judge(base, queries, metric)
            found = searcher.search_batched(queries)[0].astype(int)
            local_kernels("cpu").use_threads(1)
            ours = len(queries) / seconds_of(lambda index=index: index.search(queries), 5)
            theirs = len(queries) / seconds_of(lambda s=searcher: s.search_batched(queries), 5)
            yield {
                "index": f"{name} bits, {metric}",
                "ScaNN": round(theirs),
                "ours": round(ours),
                "ratio": ours / theirs,
                "recall": " / ".join(f"{judge.recall(each):.3f}" for each in (found, ids)),
            }
