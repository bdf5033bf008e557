"""Each IVF parameter has its effect."""

import resource

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import annforge
from annforge import FlatParams, IvfFlatParams, IvfPqParams, IvfSqParams
from annforge.indexes.ivf.pq.codes import packed, unpacked
from annforge.indexes.ivf.pq.params import automatic_pq_dim
from annforge.kernels import cpu
from annforge.storage.segments import Segment
from tests.support import (
    METRICS,
    as_dtype,
    assert_sound,
    embeddings,
    good_params,
    recall,
    stored,
    threshold,
)

BASE, QUERIES = embeddings(4000, queries=50)
each_device = pytest.mark.each_device


@each_device
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(1, 600),
    st.integers(1, 40),
    st.sampled_from([*METRICS, "l1", "minkowski"]),
    st.sampled_from(["float32", "float16", "uint8"]),
    st.sampled_from([None, 0.02, 0.5, 0.9]),
    st.integers(1, 12),
)
def test_probing_every_list_is_exact_search(build, rows, dim, metric, dtype, share, k):
    base, queries = (as_dtype(each, dtype) for each in embeddings(rows, dim, rows, queries=7))
    mask = share and np.random.default_rng(rows).random(rows) < share
    shared, lists = {"metric": metric, "metric_arg": 1.5}, 1 + rows // 30
    exact = build(base, FlatParams(**shared)).search(queries, k, filter=mask)
    index = build(base, IvfFlatParams(n_lists=lists, **shared), shard_rows=100)
    np.testing.assert_equal(index.search(queries, k, n_probes=lists, filter=mask), exact)


def weighted_l1(query, row):
    total = 0.0
    for j in range(len(query)):
        total += (j + 1) * abs(query[j] - row[j])
    return total


IN_CUDA = (
    "float t = 0; for (int j = 0; j < dim; ++j) t += (j + 1) * fabsf(query[j] - row[j]); return t;"
)


@each_device
@pytest.mark.parametrize("kind", ["flat", "ivf-flat"])
def test_other_distances(build, device, kind):
    base, everywhere = BASE[:1000], {"n_probes": 40} if kind != "flat" else {}
    gaps = np.abs(QUERIES[:, None].astype(float) - base)
    own = {"metric_udf": weighted_l1 if device == "cpu" else IN_CUDA}
    for params, more, distances in (
        ({"metric": "l1"}, {}, gaps.sum(axis=2)),
        ({"metric": "minkowski", "metric_arg": 3}, {}, (gaps**3).sum(axis=2) ** (1 / 3)),
        ({"metric": "ip"}, own, gaps @ np.arange(1, 33)),
    ):
        index = build(base, good_params(kind, **params))
        found = index.search(QUERIES, **everywhere, **more)
        np.testing.assert_array_equal(found.ids, distances.argsort(axis=1)[:, :10])
        np.testing.assert_allclose(found.distances, np.sort(distances)[:, :10], rtol=1e-5)
        assert index.evaluate(QUERIES, **everywhere, **more)["recall"] == 1
    with pytest.raises(annforge.InputError, match="cannot compile metric_udf"):
        index.search(
            QUERIES, metric_udf=(lambda q, r: q.nothing) if device == "cpu" else "return;;x"
        )


@threshold
@pytest.mark.parametrize("metric", ["l2", "ip"])
@pytest.mark.parametrize("books", ["per_subspace", "per_cluster"])
def test_one_query_and_a_batch_agree(build, metric, books):
    index = build(BASE, good_params("ivf-pq", pq_dim=7, codebook_kind=books, metric=metric))
    alone = [index.search(query).distances[0] for query in QUERIES]
    np.testing.assert_allclose(index.search(QUERIES).distances, alone, rtol=1e-4)


@threshold
def test_probes_and_refine_raise_recall(build):
    index = build(BASE, good_params("ivf-pq", pq_dim=8))
    few, many, refined = (
        recall(index, BASE, QUERIES, **each) for each in ({"n_probes": 1}, {}, {"refine": 10})
    )
    assert few + 0.05 < many < refined - 0.05 and refined > 0.99


@threshold
def test_training_follows_its_settings(build):
    def error(**changes):
        centroids = stored(build(BASE, good_params("ivf-flat", **changes)), "centres")
        return ((BASE[:, None] - centroids) ** 2).sum(axis=2).min(axis=1).mean()

    assert error(kmeans_trainset_fraction=0.02) > error(kmeans_n_iters=1) > error()


@threshold
@each_device
def test_bits_buy_recall_and_are_packed(build):
    base, recalls = BASE[:1500], []
    for bits in range(4, 9):
        index = build(base, good_params("ivf-pq", pq_dim=8, pq_bits=bits))
        assert stored(index, "list_codes").shape == (1500, bits)
        recalls.append(recall(index, base, BASE[1500:1700]))
    assert recalls[0] < recalls[2] < recalls[4]
    halves = build(base, IvfSqParams(sq_bits=16, n_lists=9))
    assert stored(halves, "list_codes").dtype == np.float16
    assert recall(halves, base, QUERIES) > 0.995


@given(st.integers(4, 8), st.integers(1, 20))
def test_codes_are_one_string_of_bits(bits, subspaces):
    codes = np.random.default_rng(0).integers(2**bits, size=(3, subspaces), dtype=np.uint8)
    for row, own in zip(packed(np, codes, bits), codes.tolist(), strict=True):
        number = sum(code << bits * place for place, code in enumerate(own))
        assert row.tobytes() == number.to_bytes(-(-bits * subspaces // 8), "little")
    np.testing.assert_array_equal(unpacked(packed(np, codes, bits), bits, subspaces), codes)


def test_automatic_sizes_are_those_of_cuvs(build):
    assert [automatic_pq_dim(dim) for dim in (1, 20, 96, 100, 128, 768)] == [1, 16, 96, 96, 64, 384]
    assert build(BASE[:900], IvfPqParams()).info()["params"]["n_lists"] == 30


@threshold
@each_device
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_codebooks_per_cluster_suit_clusters_of_unlike_spread(build, metric):
    spread = np.where(np.arange(2000) % 2, 1, 0.02).astype(np.float32)[:, None]
    base = BASE[:2000] * spread + 3 * (spread == 1)
    shared = {"pq_dim": 12, "pq_bits": 5, "n_lists": 8, "metric": metric}
    queries, recalls = QUERIES * np.float32(0.02) - (metric == "ip"), []
    for kind in ("per_subspace", "per_cluster"):
        index = build(base, IvfPqParams(codebook_kind=kind, **shared))
        recalls.append(recall(index, base, queries))
    assert stored(index, "codebook").shape == (8, 32, 3)
    assert recalls[1] > recalls[0] + 0.1


@threshold
@each_device
def test_a_rotation_spreads_variance_over_the_subspaces(build):
    scales = np.where(np.arange(32) < 8, 1, 0.01).astype(np.float32)
    base, queries = BASE[:1500] * scales, QUERIES * scales
    plain, rotated = (
        build(base, good_params("ivf-pq", pq_dim=4, pq_bits=6, force_random_rotation=force))
        for force in (False, True)
    )
    rotation = stored(rotated, "rotation")
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(32), atol=1e-5)
    assert recall(rotated, base, queries) > recall(plain, base, queries) + 0.03


@threshold
def test_the_codebook_sample_is_capped(build):
    base, queries = np.split(BASE, [3500])
    few, many = (
        build(base, good_params("ivf-pq", pq_bits=4, pq_dim=16, max_train_points_per_pq_code=cap))
        for cap in (1, 256)
    )
    assert recall(few, base, queries) < recall(many, base, queries)


@threshold
@each_device
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_tables_in_each_precision(build, metric):
    base = BASE[:1500]
    index = build(base, good_params("ivf-pq", pq_dim=16, pq_bits=6, metric=metric))
    exact, errors = index.search(QUERIES).distances, []
    for choice in (
        {"lut_dtype": np.float16},
        {"internal_distance_dtype": "float16"},
        {"lut_dtype": "uint8"},
    ):
        errors.append(np.abs(index.search(QUERIES, **choice).distances - exact).mean())
        assert recall(index, base, QUERIES, **choice) > recall(index, base, QUERIES) - 0.04
    assert 0 < errors[0] < errors[1] < errors[2]


def test_settings_with_no_effect_say_so(build, caplog):
    index = build(BASE[:500], good_params("ivf-pq", conservative_memory_allocation=True))
    index.search(QUERIES, preferred_smem_carveout=0.5)
    assert "conservative_memory_allocation has no effect" in caplog.text
    assert "preferred_smem_carveout has no effect on a CPU" in caplog.text


@threshold
def test_many_lists_need_few_comparisons_and_few_files(build, monkeypatch):
    (base, queries), pairs, nearest = embeddings(66_000, 16), [], cpu.nearest

    def counting(rows, sets, targets, among, *more):
        pairs.append((sets.sizes * among.sizes).sum())
        return nearest(rows, sets, targets, among, *more)

    index = build(base, IvfFlatParams(n_lists=16_384, add_data_on_build=False))
    monkeypatch.setattr(cpu, "nearest", counting)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, limits[1]))
    try:
        index = annforge.extend(index, base, shard_rows=4000)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert_sound(index)
    assert sum(pairs) < len(base) * 16_384 / 4
    assert len(list(index.path.rglob("*"))) < 40
    assert (index.search(base[:2000], 1, n_probes=1).ids[:, 0] == np.arange(2000)).mean() > 0.95
    assert recall(index, base, queries, n_probes=100) > 0.97


@threshold
def test_an_index_beyond_memory_is_read_only_where_it_is_probed(build, monkeypatch):
    monkeypatch.setattr("annforge.stages.lists._CHUNK_BYTES", 4096)
    index, read, original = build(BASE, good_params("ivf-flat")), [], Segment._read_chunk
    cramped = annforge.open(index.path, memory=300 * 2**20 + 200_000)
    expected = index.search(QUERIES[:1], n_probes=2).ids
    monkeypatch.setattr(
        Segment, "_read_chunk", lambda *each: read.append(each[2].nbytes) or original(*each)
    )
    np.testing.assert_array_equal(cramped.search(QUERIES[:1], n_probes=2).ids, expected)
    assert sum(read) < BASE.nbytes / 5
