"""Either graph goes to every engine. Faiss and hnswlib search it, and add to it."""

import numpy as np
import pytest

from benchmarks import peers
from benchmarks.measure import Judge
from tests.support import GRAPHS, METRICS, PARAMS, embeddings, exports_of, good_params

BASE, QUERIES = embeddings(5000, queries=100)
IDS = np.random.default_rng(0).permutation(5000) + 2**53 + 1


@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("metric", METRICS)
def test_every_engine_with_own_ids(build, tmp_path, faiss, hnswlib, diskann, kind, metric):
    exports, judge = exports_of(kind, tmp_path), Judge(BASE, QUERIES, metric)
    build(BASE, good_params(kind, metric=metric), ids=IDS, exports=exports, shard_rows=1300)
    in_hnswlib = hnswlib(metric, QUERIES, exports["hnswlib"])
    found = [faiss(QUERIES, exports["faiss"])["ids"][0], in_hnswlib["ids"][0]]
    for layout, name in (("memory", "diskann"), ("disk", "diskann-ssd")):
        found.append(
            np.load(exports[name] / "ids.npy")[diskann(layout, QUERIES, exports[name])[0][0]]
        )
    for ids in found:
        assert judge.recall(np.argsort(IDS)[ids - IDS.min()]) >= 0.95
    assert metric == "ip" or (in_hnswlib["added"] == np.arange(100)).all()


def test_upper_levels_lead_to_far_clusters_and_faiss_adds_rows(build, tmp_path, faiss, hnswlib):
    centres = np.random.default_rng(0).normal(0, 30, (50, 32)).astype(np.float32)
    base, queries = BASE + centres.repeat(100, axis=0), QUERIES + centres.repeat(2, axis=0)
    exports = {name: tmp_path / name for name in ("faiss", "hnswlib")}
    build(base, good_params("cagra"), exports=exports)
    assert np.fromfile(exports["hnswlib"] / "index.bin", "<i4", 13)[12] == 3  # 625, 78 and 9 rows
    for found in (
        faiss(queries, exports["faiss"], effort=16),
        hnswlib("l2", queries, exports["hnswlib"], ef=16),
    ):
        assert Judge(base, queries).recall(found["ids"][0]) >= 0.9  # 0.92 to 0.99, by seed
    added = peers.search("faiss_search", queries, "extended", 1, 0, 1, exports["faiss"])
    assert (added["ids"].ravel() == 5000 + np.arange(100)).mean() >= 0.95


@pytest.mark.parametrize("kind", GRAPHS)
def test_tiny_graphs(build, tmp_path, faiss, hnswlib, kind):
    for rows in (1, 2, 65):
        exports = {name: tmp_path / f"{name}-{rows}" for name in ("faiss", "hnswlib")}
        build(BASE[:rows], PARAMS[kind](graph_degree=9), exports=exports)
        for found in (
            faiss(BASE[:rows], exports["faiss"], k=1),
            hnswlib("l2", BASE[:rows], exports["hnswlib"], k=1),
        ):
            assert found["ids"].ravel().tolist() == list(range(rows))
