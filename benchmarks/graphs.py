"""The graph kinds as they grow, in shards, and in our searcher and DiskANN's."""

import shutil
from functools import partial

import numpy as np
import zarr

import annforge
from annforge.kernels import cpu

from . import peers
from .measure import ANNFORGE, WHERE, Judge, flags, our_build, reachable, seconds_of, timed
from .quality import WIDTHS, query_rates, rates_at

_R64 = {"graph_degree": 64, "visited_size": 128}


def graph_search(data, work):
    """Our searcher's query rate over diskannpy's, on one default vamana graph and one thread."""
    queries, exports = np.load(data / "queries.npy"), {"diskann": work / "out"}
    judge, params = Judge(np.load(data / "base.npy"), queries), annforge.VamanaParams()
    index = annforge.build(data / "base.npy", work / "index", params, exports=exports, **WHERE)
    theirs = query_rates("diskann_search", "memory", judge, [work / "out"])[0]
    index.search(queries[:1])
    cpu.use_threads(1)
    searches = [partial(index.search, queries, search_width=width) for width in WIDTHS]
    seconds = np.array([seconds_of(search, repeats=3) for search in searches])
    ratios = rates_at(judge, [search().ids for search in searches], seconds) / theirs
    yield dict(zip(("at recall 0.95", "at 0.99"), ratios, strict=True))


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
            statistics = index.info()["statistics"]
            graph = zarr.open_array(work / "index/annforge-1/graph")[:]
            yield {
                "shards": count,
                "recall at width 80": judge.recall(index.search(queries, search_width=80).ids),
                "unreachable": len(base) - reachable(graph, statistics["entry"]),
                "s": cost.seconds,
                "CPU s": cost.cpu_seconds,
                "CPU ratio": cost.cpu_seconds / one.cpu_seconds,
                "copies of a row": statistics.get("rows_in_shards", len(base)) / len(base),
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
