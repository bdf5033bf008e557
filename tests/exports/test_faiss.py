"""The real Faiss opens every export, and agrees with our own search."""

from itertools import cycle, product

import numpy as np
import pytest

import annforge
from annforge import FlatParams, IvfFlatParams, IvfPqParams, IvfSqParams
from tests.support import METRICS, as_dtype, cut_exports, embeddings, good_params, stored, threshold

BASE, QUERIES = embeddings(3000, 30)
IDS = np.random.default_rng(0).permutation(3000) * 3 + 2**53 + 1


def assert_agree(faiss, indexes, queries=QUERIES, ties=False):
    folders = [annforge.export(each, "faiss", f"{each.path}-faiss")["path"] for each in indexes]
    found = faiss(queries, *folders)
    assert (faiss(queries, *folders, how="mapped")["ids"] == found["ids"]).all()
    for index, ids, distances in zip(indexes, found["ids"], found["distances"], strict=True):
        ours, params = index.search(queries), index.info()["params"]
        distances = distances / 2 if params["metric"] == "cosine" else distances
        if params["metric"] == "minkowski":
            distances = distances ** (1 / params["metric_arg"])
        assert ties or (ids == ours.ids).mean() > 0.99, params
        near = 1e-4 * np.abs(ours.distances).max()
        np.testing.assert_allclose(distances, ours.distances, atol=near, err_msg=str(params))


@threshold
@pytest.mark.parametrize("metric", METRICS)
def test_each_kind_and_bit_width(build, faiss, metric):
    shared = {"metric": metric, "n_lists": 50}
    choices = [FlatParams(metric=metric), IvfFlatParams(**shared)]
    choices += [IvfSqParams(sq_bits=bits, **shared) for bits in (8, 16)]
    choices += [IvfPqParams(pq_bits=bits, pq_dim=15, **shared) for bits in range(4, 9)]
    choices += [IvfPqParams(**shared), IvfPqParams(pq_dim=10, force_random_rotation=True, **shared)]
    ids = cycle([IDS, None] if metric == "ip" else [None, IDS])  # so each choice meets both
    assert_agree(faiss, [build(BASE, params, ids=next(ids)) for params in choices])


@threshold
def test_other_metrics_and_dtypes(build, faiss):
    metrics = [{"metric": "l1"}, {"metric": "minkowski", "metric_arg": 3}, {"metric": "cosine"}]
    indexes = [
        build(as_dtype(BASE, dtype), kind(**metric))
        for kind in (FlatParams, IvfFlatParams)
        for metric, dtype in zip(metrics, ("float16", "uint8", "int8"), strict=True)
    ]
    assert_agree(faiss, indexes)


@threshold
def test_values_beyond_float16_are_exported_whole(build, faiss, caplog):
    assert_agree(faiss, [build(BASE * 1e6, IvfSqParams(sq_bits=16, n_lists=9))], QUERIES * 1e6)
    assert "gets them as float32" in caplog.text


@threshold
def test_extended_and_empty_indexes(build, faiss, tmp_path):
    params = good_params("ivf-pq", add_data_on_build=False)
    index = build(BASE, params, exports={"faiss": tmp_path / "trained"})
    assert (faiss(QUERIES, tmp_path / "trained")["ids"] == -1).all()
    for rows in np.array_split(np.arange(3000), 3):
        index = annforge.extend(index, BASE[rows], ids=IDS[rows])
    assert_agree(faiss, [index])


@threshold
def test_odd_widths(build, faiss):
    for dim, dtype in ((1, "int8"), (15, "float16")):
        base, queries = embeddings(200, dim)
        base = as_dtype(base, dtype)
        indexes = [build(base, good_params(kind)) for kind in ("flat", "ivf-sq", "ivf-pq", "cagra")]
        assert_agree(faiss, indexes, as_dtype(queries, dtype), ties=True)


def test_one_or_two_rows(build, faiss, tmp_path):
    kinds = (FlatParams, IvfFlatParams, IvfSqParams, IvfPqParams)
    cases = list(product(kinds, (1, 2)))
    folders = [tmp_path / str(number) for number in range(len(cases))]
    for (params, rows), folder in zip(cases, folders, strict=True):
        build(BASE[:rows], params(), exports={"faiss": folder})
    for (_, rows), ids in zip(cases, faiss(BASE[:2], *folders, k=1)["ids"], strict=True):
        assert ids.ravel().tolist() == [0, rows - 1]


@threshold
def test_a_list_that_outgrows_a_block_and_a_part(build, faiss, tmp_path, monkeypatch):
    base = np.concatenate([BASE, BASE[:1] + BASE[:2000] / 1000])
    index = build(base, good_params("ivf-flat"), shard_rows=100)
    longest = np.diff(stored(index, "list_offsets")).max()
    assert longest > 100 and longest * base[0].nbytes > 10_000
    annforge.export(index, "faiss", tmp_path / "whole")
    cut_exports(monkeypatch, 10_000)
    tasks = []
    annforge.export(index, "faiss", tmp_path / "cut", progress=lambda *told: tasks.append(told[2]))
    assert max(tasks) > 10
    first, second = ((tmp_path / name / "index.faiss").read_bytes() for name in ("whole", "cut"))
    assert first == second
    found = faiss(base[::5], tmp_path / "cut", k=1)["ids"]
    assert found.ravel().tolist() == list(range(0, 5000, 5))
