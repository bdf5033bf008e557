"""The real Faiss opens every export, and agrees with our own search."""

import numpy as np
import pytest

import annforge
from annforge import FlatParams, IvfFlatParams, IvfPqParams, IvfSqParams
from tests.support import METRICS, as_dtype, embeddings, good_params

BASE, QUERIES = embeddings(3000, 30)
IDS = np.random.default_rng(0).permutation(3000) * 3 + 2**53 + 1


def assert_agree(faiss, indexes, queries=QUERIES):
    folders = [annforge.export(each, "faiss", f"{each.path}-faiss")["path"] for each in indexes]
    found = faiss(queries, *folders)
    for index, ids, distances in zip(indexes, found["ids"], found["distances"], strict=True):
        ours, params = index.search(queries), index.info()["params"]
        distances = distances / 2 if params["metric"] == "cosine" else distances
        if params["metric"] == "minkowski":
            distances = distances ** (1 / params["metric_arg"])
        assert (ids == ours.ids).mean() > 0.99, params
        near = 1e-4 * np.abs(ours.distances).max()
        np.testing.assert_allclose(distances, ours.distances, atol=near, err_msg=str(params))


@pytest.mark.parametrize("metric", METRICS)
def test_each_kind_and_bit_width(build, faiss, metric):
    shared = {"metric": metric, "n_lists": 50}
    choices = [FlatParams(metric=metric), IvfFlatParams(**shared)]
    choices += [IvfSqParams(sq_bits=bits, **shared) for bits in (8, 16)]
    choices += [IvfPqParams(pq_bits=bits, pq_dim=15, **shared) for bits in range(4, 9)]
    choices += [IvfPqParams(**shared), IvfPqParams(pq_dim=10, force_random_rotation=True, **shared)]
    assert_agree(faiss, [build(BASE, params, ids=ids) for params in choices for ids in (None, IDS)])


def test_other_metrics_and_dtypes(build, faiss):
    metrics = [{"metric": "l1"}, {"metric": "minkowski", "metric_arg": 3}, {"metric": "cosine"}]
    indexes = [
        build(as_dtype(BASE, dtype), kind(**metric))
        for kind in (FlatParams, IvfFlatParams)
        for metric, dtype in zip(metrics, ("float16", "uint8", "int8"), strict=True)
    ]
    assert_agree(faiss, indexes)


def test_values_beyond_float16_are_exported_whole(build, faiss, caplog):
    assert_agree(faiss, [build(BASE * 1e6, IvfSqParams(sq_bits=16, n_lists=9))], QUERIES * 1e6)
    assert "gets them as float32" in caplog.text


def test_extended_and_empty_indexes(build, faiss, tmp_path):
    params = good_params("ivf-pq", add_data_on_build=False)
    index = build(BASE, params, exports={"faiss": tmp_path / "trained"})
    assert (faiss(QUERIES, tmp_path / "trained")["ids"] == -1).all()
    for rows in np.array_split(np.arange(3000), 3):
        index = annforge.extend(index, BASE[rows], ids=IDS[rows])
    assert_agree(faiss, [index])


def test_the_file_is_the_same_however_it_is_cut(build, tmp_path, monkeypatch):
    base = np.concatenate([BASE, BASE[:1].repeat(2000, axis=0)])  # one list outgrows a part
    whole = build(base, good_params("ivf-flat"), exports={"faiss": tmp_path / "whole"})
    monkeypatch.setattr("annforge.exports.faiss.ivf.PART_BYTES", 40_000)
    root = whole.path / "zarr.json"
    root.write_text(root.read_text().replace('"block_rows": 5000', '"block_rows": 170'))
    annforge.export(whole, "faiss", tmp_path / "cut")
    first, second = ((tmp_path / name / "index.faiss").read_bytes() for name in ("whole", "cut"))
    assert first == second
