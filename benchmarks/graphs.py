"""Vamana beside diskannpy's builder, in shards, and in both of DiskANN's searchers."""

import os
import shutil

import numpy as np
import zarr

import annforge

from . import peers
from .measure import ANNFORGE, WHERE, Judge, flags, reachable, timed

_WIDTHS = "10,12,14,17,20,24,28,34,40,50,60,75,90,110,140,180,240"
_R64 = {"graph_degree": 64, "visited_size": 128}


def query_rates(judge, queries, folders):
    """Queries a second on one thread of diskannpy, at recall 0.95 and 0.99, for each folder."""
    found = peers.search(
        "diskann_search", queries, "memory", 10, _WIDTHS, 5, *folders, timeout=3600
    )
    rates = []
    for ids, seconds in zip(found["ids"], found["seconds"], strict=True):
        recalls = np.maximum.accumulate([judge.recall(each) for each in ids])
        logs = np.interp([0.95, 0.99], recalls, np.log(len(queries) / seconds), right=np.nan)
        rates.append(np.exp(logs))
    return rates


def vamana(data, work):
    """Whole processes, from base.npy to DiskANN's files, at R 64 and L 128."""
    base, queries = data / "base.npy", np.load(data / "queries.npy")

    def ours(name):
        outputs = work / name, "--export", f"diskann={work / name}-diskann"
        command = [*ANNFORGE, "build", "vamana", base, *outputs, *flags(_R64)]
        return timed(command, NUMBA_CACHE_DIR=str(work / "kernels"))

    cold, warm = ours("cold"), ours("warm")
    peer = timed(peers.command("diskann_build", base, work / "peer", "l2", 64, 128, os.cpu_count()))
    judge = Judge(np.load(base), queries)
    our_rates, peer_rates = query_rates(judge, queries, [work / "warm-diskann", work / "peer"])
    yield {
        "diskannpy s": peer.seconds,
        "ours s": warm.seconds,
        "speed-up": peer.seconds / warm.seconds,
        "ours cold s": cold.seconds,
        "ours peak MiB": warm.peak_mib,
        "query rate ratio at 0.95": our_rates[0] / peer_rates[0],
        "at 0.99": our_rates[1] / peer_rates[1],
    }


def shards(data, work):
    """The same rows in 1, 8 and 40 shards, on two worker processes."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")
    judge, one = Judge(base, queries), None
    for count in (None, 1, 8, 40):  # the first run only fills the compile cache
        settings = {**_R64, "workers": 2, "shard_rows": -(-len(base) // (count or 2))}
        cost = timed(
            [*ANNFORGE, "build", "vamana", data / "base.npy", work / "index", *flags(settings)]
        )
        if count:
            one, index = one or cost, annforge.open(work / "index", **WHERE)
            known = index.info()["statistics"]
            graph = zarr.open_array(work / "index/annforge-1/graph")[:]
            yield {
                "shards": count,
                "recall at width 80": judge.recall(index.search(queries, search_width=80).ids),
                "unreachable": len(base) - reachable(graph, known["entry"]),
                "s": cost.seconds,
                "CPU s": cost.cpu_seconds,
                "CPU ratio": cost.cpu_seconds / one.cpu_seconds,
                "copies of a row": known.get("rows_in_shards", len(base)) / len(base),
            }
        shutil.rmtree(work / "index")


def diskann(data, work):
    """Recall of moved exports at width 100. For ip, row lengths are spread at random."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")[:500]
    lengths = np.random.default_rng(0).lognormal(0, 0.3, (len(base), 1)).astype(np.float32)
    for metric in ("l2", "ip", "cosine"):
        rows, folder = base * lengths if metric == "ip" else base, work / metric
        exports = {"diskann": folder / "memory", "diskann-ssd": folder / "disk"}
        params = annforge.VamanaParams(metric=metric, **_R64)
        annforge.build(rows, folder / "index", params, exports=exports, **WHERE)
        moved, judge, row = folder.rename(work / "moved"), Judge(rows, queries, metric), {}
        for layout in ("memory", "disk"):
            found = peers.search("diskann_search", queries, layout, 10, 100, 1, moved / layout)
            row[f"{layout} recall"] = judge.recall(found["ids"][0, 0])
        shutil.rmtree(moved)
        yield {"metric": metric, **row}
