"""The graph kinds beside their peers' builders and searchers, in shards, and as they grow."""

import os
import shutil
from functools import partial

import numpy as np
import zarr

import annforge
from annforge.kernels import cpu

from . import peers
from .measure import (
    ANNFORGE,
    WHERE,
    Judge,
    flags,
    graph_recall,
    our_build,
    quickest,
    reachable,
    seconds_of,
    timed,
)

_WIDTHS = "10,14,20,28,40,56,80,112,160"
_R64 = {"graph_degree": 64, "visited_size": 128}


def query_rates(judge, queries, folders, engine=("diskann_search", "memory")):
    """Queries a second in a peer's searcher, at recall 0.95 and 0.99, for each folder."""
    found = peers.search(engine[0], queries, engine[1], 10, _WIDTHS, 2, *folders, timeout=3600)
    return [rates_at(judge, *each) for each in zip(found["ids"], found["seconds"], strict=True)]


def rates_at(judge, ids, seconds):
    recalls = np.maximum.accumulate([judge.recall(each) for each in ids])
    return np.exp(np.interp([0.95, 0.99], recalls, np.log(len(ids[0]) / seconds), right=np.nan))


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


def insert(data, work):
    """Whole processes at the defaults, R 32 and L 64; then our searcher beside diskannpy's."""
    base, queries, row = data / "base.npy", np.load(data / "queries.npy"), {}
    peer = timed(peers.command("diskann_build", base, work / "peer", "l2", 32, 64, os.cpu_count()))
    judge, methods = Judge(np.load(base), queries), ("insert", "partition")
    ours = [our_build("vamana", data, work / each, "diskann", {"method": each}) for each in methods]
    *rates, peer_rates = query_rates(
        judge, queries, [*(work / f"{m}-out" for m in methods), work / "peer"]
    )
    for method, cost, own in zip(methods, ours, rates, strict=True):
        searched = _own_rates(judge, queries, work / method) / own
        row = {"method": method, "diskannpy s": peer.seconds, "ours s": cost.seconds}
        yield row | {
            "speed-up": peer.seconds / cost.seconds,
            "query rate ratio at 0.95": own[0] / peer_rates[0],
            "at 0.99": own[1] / peer_rates[1],
            "our searcher's ratio at 0.95": searched[0],
            "and at 0.99": searched[1],
        }


def _own_rates(judge, queries, path):
    """On one thread, as diskannpy's are."""
    index, widths = annforge.open(path, **WHERE), [int(width) for width in _WIDTHS.split(",")]
    index.search(queries[:1])
    cpu.use_threads(1)
    searches = [partial(index.search, queries, search_width=width) for width in widths]
    seconds = np.array([seconds_of(search, repeats=2) for search in searches])
    return rates_at(judge, [search().ids for search in searches], seconds)


def cagra(data, work):
    """Whole processes beside HNSW at M 32 and efConstruction 128, both searched by Faiss."""
    base, queries, degrees = data / "base.npy", np.load(data / "queries.npy"), (32, 64)
    peer = timed(peers.command("faiss_build", base, work / "peer", "HNSW32"))
    ours = [
        our_build("cagra", data, work / str(each), "faiss", {"graph_degree": each})
        for each in degrees
    ]
    folders = [*(work / f"{each}-out" for each in degrees), work / "peer"]
    judge = Judge(np.load(base), queries)
    *rates, peer_rates = query_rates(judge, queries, folders, ("faiss_search", "read"))
    for degree, cost, own in zip(degrees, ours, rates, strict=True):
        yield {
            "graph_degree": degree,
            "Faiss s": peer.seconds,
            "ours s": cost.seconds,
            "speed-up": peer.seconds / cost.seconds,
            "query rate ratio at 0.95": own[0] / peer_rates[0],
            "at 0.99": own[1] / peer_rates[1],
        }


def nn_descent(data, work):
    """Whole processes with 32 neighbours and warm compile caches, each the quicker of two."""
    base = np.load(data / "base.npy")
    np.save(work / "few.npy", base[:3000])
    timed(peers.command("pynndescent_build", work / "few.npy", work / "peer", 32))
    peer = quickest(
        partial(timed, peers.command("pynndescent_build", data / "base.npy", work / "peer", 32)), 2
    )
    ours = quickest(
        partial(our_build, "nn-descent", data, work / "one", "knn", {"graph_degree": 32}), 2
    )
    sharded = {"graph_degree": 32, "shard_rows": -(-len(base) // 8)}
    our_build("nn-descent", data, work / "eight", "knn", sharded)
    folders = {"pynndescent recall": "peer", "our recall": "one-out", "in 8 shards": "eight-out"}
    yield {
        "pynndescent s": peer.seconds,
        "ours s": ours.seconds,
        "speed-up": peer.seconds / ours.seconds,
        **{
            name: graph_recall(base, np.load(work / each / "neighbors.npy"))
            for name, each in folders.items()
        },
    }


def graph_growth(data, work):
    """The quicker of two processes for the last 1%. Recall at width 40, also for ten extends."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")
    judge, most = Judge(base, queries), len(base) * 100 // 101
    np.save(work / "base.npy", base[:most]), np.save(work / "new.npy", base[most:])
    for params in (annforge.VamanaParams(), annforge.CagraParams(graph_degree=32)):
        path, start, place = work / params.kind, len(base) * 7 // 10, WHERE | {"overwrite": True}
        grown = annforge.build(base[:start], work / "grown", params, **place)
        for rows in np.array_split(base[start:], 10):
            grown = annforge.extend(grown, rows, **WHERE)
        runs = [_build_and_extend(params.kind, work, path) for _ in range(2)]
        building, adding = map(min, zip(*runs, strict=True))
        graph, entry = grown._stored.arrays.read("graph"), grown.info()["statistics"]["entry"]
        indexes = {"recall after 1%": annforge.open(path, **WHERE), "after ten extends": grown}
        yield {
            "kind": params.kind,
            "build s": building.seconds,
            "extend s": adding.seconds,
            "share": adding.seconds / building.seconds,
            **{
                name: judge.recall(each.search(queries, search_width=40).ids)
                for name, each in indexes.items()
            },
            "unreachable": len(base) - reachable(graph, entry),
        }


def _build_and_extend(kind, work, path):
    building = our_build(kind, work, path, None, {"graph_degree": 32})
    return building, timed([*ANNFORGE, "extend", path, work / "new.npy", *flags({})])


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
