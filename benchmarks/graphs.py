"""The graph kinds as they grow, in shards, and in our searcher and DiskANN's."""

import shutil
from functools import partial
from itertools import product

import numpy as np
import zarr

import annforge
from annforge.kernels import cpu

from . import peers
from .measure import (
    ANNFORGE,
    WHERE,
    Judge,
    build_command,
    flags,
    our_build,
    reachable,
    seconds_of,
    timed,
)
from .quality import WIDTHS, query_rates, rates_at
from .watch import disk_bytes, sampled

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
    """Vamana R 64 in many shards, over the same in one. Times are medians of five turns."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")
    count = 32 if len(base) > 500_000 else 16
    cases = {"one": len(base), "many": -(-len(base) // count)}
    seconds, peaks = {name: [] for name in cases}, {}
    our_build("vamana", data, work / "many", None, _R64 | {"shard_rows": cases["many"]})
    for _, (name, rows) in product(range(5), cases.items()):
        settings = _R64 | {"shard_rows": rows}
        command = build_command("vamana", data / "base.npy", work / name, None, settings)
        with sampled(partial(disk_bytes, work / name)) as disk:
            seconds[name].append(timed(command).seconds)
        peaks[name] = disk.peak() / disk_bytes(work / name)
    for name in cases:
        annforge.export(work / name, "diskann", work / f"{name}-out")
    folders = [work / f"{name}-out" for name in cases]
    rates = query_rates("diskann_search", "memory", Judge(base, queries), folders, repeats=4)
    for name, rate in zip(cases, rates / rates[0], strict=True):
        statistics = annforge.info(work / name)["statistics"]
        graph = zarr.open_array(work / name / "annforge-1/graph")[:]
        yield {
            "shards": statistics.get("shards", 1),
            "s": np.median(seconds[name]),
            "ratio": np.median(np.divide(seconds[name], seconds["one"])),
            "query rate at 0.95": rate[0],
            "at 0.99": rate[1],
            "replicas": statistics.get("rows_in_shards", len(base)) / len(base),
            "mean degree": statistics["mean_degree"],
            "unreachable": len(base) - reachable(graph, statistics["entry"]),
            "peak disk over the index": peaks[name],
        }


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
