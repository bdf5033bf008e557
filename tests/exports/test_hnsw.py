"""Either graph goes to every engine. Faiss and hnswlib search it, and add to it."""

from itertools import product

import numpy as np
import pytest

from annforge.storage.index import open_index
from benchmarks.measure import Judge
from tests.support import GRAPHS, METRICS, PARAMS, embeddings, exports_of, good_params, threshold

BASE, QUERIES = embeddings(5000, queries=100)
IDS = np.random.default_rng(0).permutation(2500) + 2**53 + 1


@threshold
@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("metric", METRICS)
def test_every_engine_with_own_ids(build, tmp_path, faiss, hnswlib, diskann, kind, metric):
    base, exports = BASE[: len(IDS)], exports_of(kind, tmp_path)
    judge = Judge(base, QUERIES, metric)
    build(base, good_params(kind, metric=metric), ids=IDS, exports=exports, shard_rows=1300)
    in_hnswlib = hnswlib(metric, QUERIES, exports["hnswlib"])
    in_faiss = faiss(QUERIES, exports["faiss"], how="mapped" if kind == "cagra" else "read")
    found, folders = (
        [in_faiss["ids"][0], in_hnswlib["ids"][0]],
        (exports["diskann"], exports["diskann-ssd"]),
    )
    for folder, rows in zip(folders, diskann("memory,disk", QUERIES, *folders)[0], strict=True):
        found.append(np.load(folder / "ids.npy")[rows])
    for ids in found:
        assert judge.recall(np.argsort(IDS)[ids - IDS.min()]) >= 0.95
    assert metric == "ip" or (in_hnswlib["added"] == np.arange(100)).all()


@threshold
def test_engines_reach_far_clusters_and_faiss_adds_rows(build, tmp_path, faiss, hnswlib):
    centroids = np.random.default_rng(0).normal(0, 30, (50, 32)).astype(np.float32)
    base, queries = BASE + centroids.repeat(100, axis=0), QUERIES + centroids.repeat(2, axis=0)
    exports = {name: tmp_path / name for name in ("faiss", "hnswlib")}
    build(base, good_params("cagra"), exports=exports)
    assert np.fromfile(exports["hnswlib"] / "index.bin", "<i4", 13)[12] == 3  # 625, 78 and 9 rows
    for found in (
        faiss(queries, exports["faiss"], effort=16),
        hnswlib("l2", queries, exports["hnswlib"], ef=16),
    ):
        assert Judge(base, queries).recall(found["ids"][0]) >= 0.8  # 0.9 to 1, by seed
    added = faiss(queries, exports["faiss"], k=1, how="extended")
    assert (added["ids"].ravel() == 5000 + np.arange(100)).mean() >= 0.9  # 0.96 to 1


def test_tiny_graphs(build, tmp_path, faiss, hnswlib):
    cases = list(product(GRAPHS, (1, 2, 65)))
    folders = {name: [tmp_path / f"{name}-{n}" for n in range(6)] for name in ("faiss", "hnswlib")}
    for number, (kind, rows) in enumerate(cases):
        exports = {name: own[number] for name, own in folders.items()}
        build(BASE[:rows], PARAMS[kind](graph_degree=9), exports=exports)
    for found in (
        faiss(BASE[:65], *folders["faiss"], k=1),
        hnswlib("l2", BASE[:65], *folders["hnswlib"], k=1),
    ):
        for (_, rows), ids in zip(cases, found["ids"], strict=True):
            assert ids[:rows, 0].tolist() == list(range(rows))


def test_upper_levels_are_drawn_from_the_stored_sample(build, tmp_path):
    index = build(embeddings(50_000, 8)[0], PARAMS["vamana"](), exports={"hnswlib": tmp_path / "h"})
    stored, data = open_index(index.path), np.fromfile(tmp_path / "h/index.bin", "<u4")
    at, in_upper_levels = 24 + 50_000 * (33 + 8 + 2), set()
    for row in range(50_000):  # each row's upper lists follow their length in bytes
        in_upper_levels |= {row} if data[at] else set()
        at += 1 + data[at] // 4
    sample = {*stored.arrays.read("sample_rows")[:, 0], stored.manifest.statistics["entry"]}
    assert len(in_upper_levels) == 50_000 // 16
    assert stored.manifest.statistics["entry"] in in_upper_levels <= sample
