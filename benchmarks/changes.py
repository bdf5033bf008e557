"""A table that changes every day: what a sync costs, and what its index serves afterwards."""

import json
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import annforge
from annforge.indexes import kind_named

from . import peers, synthetic
from .measure import ANNFORGE, WHERE, Judge, build_command, flags, timed

_DAYS, _SPARE = 30, 2.3  # a set's rows, for each of the first day's
_KINDS = {  # parameters, the export, and a setting at which recall still has room to fall
    "vamana": ({}, "diskann", 30),
    "cagra": ({"graph_degree": 32}, "hnswlib", 30),
    "ivf-flat": ({}, "faiss", 16),
    "ivf-sq": ({}, "faiss", 16),
    "ivf-pq": ({}, "faiss", 16),
    "scann": ({"pq_dim": 2, "pq_bits": 4, "reordering_bf16": True}, "scann", 16),
}
_SHARES = {"50%": 0.5, "5%": 0.05, "0.5%": 0.005}


def next_day(ids, rows, used, rng):
    """1% of the rows go, 1% change and 2% are new, anywhere. `rows` are places in a larger set."""
    count, order = len(ids) // 100, rng.permutation(len(ids))
    rows = rows.copy()
    rows[order[:count]] = used + np.arange(count)
    stay, new = np.sort(order[:-count]), used + count + np.arange(2 * count)
    return np.append(ids[stay], new), np.append(rows[stay], new), used + 3 * count


def days(data, work, chosen):
    """Recall at 10 after a day of syncs and after 30, beside a fresh build's at one setting."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")[:1000]
    base = base[np.random.default_rng(0).permutation(len(base))[:460_000]]
    judges = {}
    for kind, (values, format, setting) in _KINDS.items():
        if not chosen.wants(kind):
            continue
        params, rng = kind_named(kind).params(**values), np.random.default_rng(0)
        used, rebuilt = int(len(base) / _SPARE), 0
        ids = rows = np.arange(used)
        options = {"shard_rows": used // 3 if "graph_degree" in dict(params) else None, **WHERE}
        index = annforge.build(base[rows], work / kind, params, ids=ids, **options)
        for day in range(1, _DAYS + 1):
            ids, rows, used = next_day(ids, rows, used, rng)
            index = annforge.sync(index, base[rows], ids=ids, **options)
            rebuilt += "churn" not in index.info()["statistics"]
            if day in (1, _DAYS):
                judge = judges[day] = judges.get(day) or Judge(base[rows], queries)
                fresh = annforge.build(
                    base[rows], work / f"{kind}-{day}", params, ids=ids, **options
                )
                found = [_found(each, format, setting, queries, ids) for each in (index, fresh)]
                (ours, engine), (fresh_ours, fresh_engine) = (
                    [judge.recall(x) for x in f] for f in found
                )
                yield {
                    "kind": kind,
                    "day": day,
                    "rebuilds": rebuilt,
                    "annforge": ours,
                    "fresh": fresh_ours,
                    "engine": engine,
                    "fresh in it": fresh_engine,
                }


def _found(index, format, setting, queries, ids):
    """Places among `ids`, which rise: as annforge finds them, and as the engine does."""
    name = kind_named(index.info()["kind"]).search_setting
    annforge.export(index, format, out := f"{index.path}-out", overwrite=True)
    arguments = {
        "diskann": ("memory", 10, setting, 1),
        "hnswlib": ("l2", 10, setting),
        "faiss": ("read", 10, setting, 1),
        "scann": (10, setting),
    }
    served = peers.search(f"{format}_search", queries, *arguments[format], out)["ids"]
    served = served.reshape(len(queries), 10).astype(np.int64)
    served = ids.searchsorted(served) if format in ("faiss", "hnswlib") else served
    return ids.searchsorted(index.search(queries, **{name: setting}).ids), served


def day_time(chosen, work):
    """Whole processes, on synthetic rows of 128 bytes: a day's sync, beside a fresh build.

    "rewritten" is one Zarr group that is written anew. "appended" is a folder of Parquet files
    that gains one for the day, with a column that marks removed rows.
    """
    folder, latest = _two_days(chosen.rows or 10**7), {"latest_by": "day", "where": "NOT gone"}
    sources = {
        "rewritten": ("0.zarr", "1.zarr", {}),
        "appended": ("table/day-0-*", "table", latest),
    }
    for kind, (name, (first, second, rules)) in product(
        ("vamana", "ivf-pq", "scann"), sources.items()
    ):
        if chosen.wants(f"{kind} {name}"):
            settings, index = {"ids": "id", **rules}, work / "index"
            build = timed(build_command(kind, folder / first, index, None, settings)).seconds
            command = [*ANNFORGE, "sync", index, folder / second, *flags({})]
            day, again = (timed(command).seconds for _ in range(2))
            times = {"build s": build, "sync s": day, "share": day / build, "again s": again}
            yield {"kind": kind, "source": name, **times}


def _two_days(count):
    if ((folder := peers.CACHE / "synthetic" / f"days-{count}") / "table/day-1.parquet").exists():
        return folder
    pool, first = zarr.open_array(synthetic.cached_rows(count + count // 20))[:], np.arange(count)
    ids, rows, _ = next_day(first, first, count, np.random.default_rng(0))
    for day, (keys, places) in enumerate([(first, first), (ids, rows)]):
        group = zarr.open_group(folder / f"{day}.zarr", mode="w")
        for name, values in {"vectors": pool[places], "id": keys}.items():
            chunks = synthetic.CHUNK_ROWS * 8 ** (name == "id"), *values.shape[1:]
            group.create_array(name, data=values, chunks=chunks, compressors=None)
    (folder / "table").mkdir(exist_ok=True)
    gone, new = np.flatnonzero(~np.isin(first, ids)), rows >= count
    files = {f"0-{n}": (each, each, 0) for n, each in enumerate(np.array_split(first, 20))}
    files["1"] = np.append(gone, ids[new]), np.append(gone, rows[new]), len(gone)
    for name, (keys, places, removed) in files.items():
        lists = pa.FixedSizeListArray.from_arrays(pool[places].ravel(), pool.shape[1])
        marks = {"day": np.full(len(keys), int(name[0])), "gone": np.arange(len(keys)) < removed}
        table = pa.table({"id": keys, "vectors": lists, **marks})
        file = folder / f"table/day-{name}.parquet"
        pq.write_table(
            table, file, synthetic.CHUNK_ROWS, compression="none", write_statistics=False
        )
    return folder


def labels(data, work):
    """Filtered graphs beside diskannpy's of degree 64: whole builds, and recall at width 100."""
    base, queries = np.load(data / "base.npy")[:300_000], np.load(data / "queries.npy")[:300]
    has = np.random.default_rng(0).random((len(base), 3)) < list(_SHARES.values())
    tags = [[name for name, x in zip(_SHARES, row, strict=True) if x] or ["none"] for row in has]
    lists = pa.FixedSizeListArray.from_arrays(base.ravel(), base.shape[1])
    pq.write_table(pa.table({"vectors": lists, "tags": tags}), work / "rows.parquet", 2**15)
    np.save(work / "rows.npy", base)
    (work / "tags.json").write_text(json.dumps(tags))
    judges = [Judge(base[members], queries) for members in has.T]

    def row(builder, command, folder):
        seconds = timed(command).seconds
        found = peers.search("diskann_labels", queries, 100, folder, *_SHARES)["ids"]
        places = (
            np.where(m[ids], m.cumsum()[ids] - 1, -1) for m, ids in zip(has.T, found, strict=True)
        )
        recalls = dict(zip(_SHARES, map(Judge.recall, judges, places), strict=True))
        return {"builder": builder, "build s": seconds, **recalls}

    wide = {"graph_degree": 64, "visited_size": 100}
    cases = {"default": {}, "degree 64": wide, "in 4 shards": wide | {"shard_rows": len(base) // 4}}
    for name, settings in cases.items():
        settings = {"labels": "tags", **settings}
        command = build_command("vamana", work / "rows.parquet", work / "a", "diskann", settings)
        yield row(name, command, work / "a-out")
    theirs = work / "rows.npy", work / "b", "l2", 64, 100, 0, work / "tags.json"
    yield row("diskannpy", peers.command("diskann_build", *theirs), work / "b")


def parts(data, work):
    """Four parts in Faiss, with their results merged, beside one index at the same setting."""
    queries = np.load(data / "queries.npy")[:1000]
    judge = Judge(np.load(data / "base.npy"), queries)
    for kind, setting in ("ivf-flat", 32), ("ivf-pq", 32), ("cagra", 64):
        row = {"kind": kind, "setting": setting}
        for name, settings in {"one index": {}, "four parts": {"split": 4}}.items():
            timed(build_command(kind, data / "base.npy", work / "a", "faiss", settings))
            folders = sorted((work / "a-out").glob("part-*")) or [work / "a-out"]
            found = peers.search("faiss_search", queries, "read", 10, setting, 1, *folders)
            ids, distances = (np.hstack(found[key][:, 0]) for key in ("ids", "distances"))
            row[name] = judge.recall(np.take_along_axis(ids, distances.argsort(axis=1), axis=1))
        yield row
