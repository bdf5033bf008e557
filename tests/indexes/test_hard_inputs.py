"""Shapes of data that have broken index builders."""

import numpy as np
import pytest
import zarr

import annforge
from annforge.stages import first_pass
from benchmarks import peers
from benchmarks.measure import Judge
from tests.support import (
    GRAPHS,
    LOSSY,
    PARAMS,
    all_pairs,
    as_dtype,
    assert_sound,
    assert_sound_graph,
    embeddings,
    exports_of,
    good_params,
    read_diskann_graph,
    recall,
    stored,
    threshold,
)

pytestmark = pytest.mark.thinned
every_kind = pytest.mark.parametrize("kind", PARAMS)
SHARDED_TOO = [
    *((kind, 1) for kind in PARAMS if kind != "flat"),
    *((kind, 6) for kind in (*GRAPHS, "nn-descent")),
]
sharded_too = pytest.mark.parametrize(("kind", "shards"), SHARDED_TOO)
each_device = pytest.mark.each_device


@pytest.fixture
def sized(request):
    """Row counts, cut down for the emulated GPU, which is slow."""
    return lambda rows: rows // 8 if request.config.getoption("device") == "emulated" else rows


def refined(kind):
    return {"refine": 10} if kind in LOSSY else {}


def blobs(count, size, spread, dim=32):
    rng = np.random.default_rng(1)
    centroids = rng.normal(0, spread, (count, dim)).astype(np.float32)
    rows, queries = embeddings(count * size, dim, queries=400)
    return rows + centroids.repeat(size, axis=0), queries + centroids[rng.integers(count, size=400)]


@threshold
@each_device
@sharded_too
def test_each_chunk_is_a_far_blob(build, sized, tmp_path, kind, shards):
    base, queries = blobs(20, size := sized(500), 30)
    zarr.create_array(tmp_path / "blobs.zarr", data=base, chunks=(size, 32))
    shuffled = np.random.default_rng(0).permutation(base)
    # With only two lists for each blob, k-means leaves one with none for some seeds.
    more = {"n_lists": 100} if kind.startswith("ivf") else {}
    if kind == "scann":
        more = {"n_leaves": 200, "kmeans_n_rows_train": 4000, "pq_bits": 8}
    params = good_params(kind, **more)
    index, other = (
        build(s, params, shard_rows=len(base) // shards + 1)
        for s in (tmp_path / "blobs.zarr", shuffled)
    )
    assert_sound(index)
    assert recall(index, base, queries) >= max(0.95, recall(other, shuffled, queries) - 0.02)


def test_every_chunk_is_sampled(build, monkeypatch):
    drawn, load = [], first_pass.load_sample
    monkeypatch.setattr(
        "annforge.stages.kmeans.load_sample",
        lambda *a, **k: drawn.append(load(*a, **k)) or drawn[-1],
    )
    build(blobs(20, 1000, 30)[0], good_params("scann", kmeans_n_rows_train=60, pq_n_rows_train=60))
    assert set(drawn[0][0] // 1000) == set(range(20))


@threshold
@pytest.mark.parametrize(("count", "size"), [(2000, 10), (400, 50), (100, 200)])
def test_many_tight_clusters(build, count, size):
    centroids, rng = embeddings(count, queries=1)[0], np.random.default_rng(2)
    base = centroids.repeat(size, axis=0) + rng.normal(0, 0.03, (count * size, 32)).astype("f4")
    queries = centroids[:300] + rng.normal(0, 0.03, (min(count, 300), 32)).astype("f4")
    index = build(base, annforge.VamanaParams())
    assert_sound(index)
    assert recall(index, base, queries) >= 0.98


@threshold
@each_device
@sharded_too
def test_duplicates_of_the_mean_row(build, shared_build, sized, kind, shards):
    clean, queries = embeddings(sized(3000))
    base = clean.copy()
    base[::10] = clean.mean(axis=0)
    index = build(base, good_params(kind), shard_rows=len(base) // shards)
    other = shared_build(clean, good_params(kind))
    assert_sound(index)
    assert recall(index, base, queries) >= recall(other, clean, queries) - 0.02


@threshold
@each_device
@pytest.mark.parametrize(
    ("kind", "shards", "repeats", "metric"),
    [
        (*built, *rest)
        for built, *rest in all_pairs(
            SHARDED_TOO, ["4,000 identical", "all identical", "10 distinct"], ["l2", "ip"]
        )
    ],
)
def test_repeated_rows(build, sized, kind, shards, metric, repeats):
    base, queries = embeddings(rows := sized(10_000), queries=sized(200))
    if repeats == "4,000 identical":
        base[sized(3000) : sized(7000)] = base[0]
    else:
        base = base[np.arange(rows) % (1 if repeats == "all identical" else 10)]
    lists = {name: 200 for name in ("n_leaves", "n_lists") if name in PARAMS[kind].model_fields}
    params = good_params(kind, metric=metric, **lists)
    shard_rows = rows if shards == 1 else rows // 12  # more shards than any one row goes to
    index = build(base, params, shard_rows=shard_rows, memory="512MiB")
    assert_sound(index)
    assert recall(index, base, queries) >= 0.9
    assert any("skewed" in notice for notice in index.info()["notices"]) == bool(lists)


def spread_norms(rows=8000):
    base, queries = embeddings(rows, 48)
    base *= np.exp(np.random.default_rng(0).uniform(0, np.log(100), (rows, 1))).astype(np.float32)
    base[-1] *= 1.2 * np.linalg.norm(base, axis=1).max() / np.linalg.norm(base[-1])
    return base, queries


@threshold
@each_device
@every_kind
def test_inner_products_are_true_with_spread_norms(build, sized, kind):
    base, queries = spread_norms(sized(8000))
    index = build(base, good_params(kind, metric="ip"), shard_rows=sized(1000))
    ids, scores = index.search(queries, **refined(kind))
    exact = np.einsum("qkj,qj->qk", base[ids], queries)
    np.testing.assert_allclose(scores, exact, rtol=0.01 if kind == "scann" else 1e-5)
    assert (np.diff(scores, axis=1) <= 0).all()
    assert Judge(base, queries, "ip").recall(ids) >= 0.97


@threshold
def test_spread_norms_beside_diskann(build, tmp_path, diskann):
    base, queries = spread_norms()
    np.save(tmp_path / "base.npy", base)
    peers.run("diskann_build", tmp_path / "base.npy", tmp_path / "peer", "mips", 32, 64, 2)
    found, in_memory, on_disk = [], [tmp_path / "peer"], []
    for shard_rows in (8000, 1000):
        in_memory.append(tmp_path / f"memory-{shard_rows}")
        on_disk.append(tmp_path / f"disk-{shard_rows}")
        exports = {"diskann": in_memory[-1], "diskann-ssd": on_disk[-1]}
        index = build(
            base, good_params("vamana", metric="ip"), exports=exports, shard_rows=shard_rows
        )
        found.append(index.search(queries, search_width=40).ids)
    (theirs, *ours), _ = diskann("memory", queries, *in_memory, width=40)
    judge = Judge(base, queries, "ip")
    for ids in (*found, *ours, *diskann("disk", queries, *on_disk)[0]):
        assert judge.recall(ids) >= judge.recall(theirs) - 0.03


@threshold
def test_spread_norms_beside_scann(build, tmp_path, scann):
    base, queries = spread_norms()
    params, judge = good_params("scann", metric="ip"), Judge(base, queries, "ip")
    np.save(tmp_path / "base.npy", base)
    peers.run("scann_build", tmp_path / "base.npy", tmp_path / "peer", params.model_dump_json())
    index = build(base, params, exports={"scann": tmp_path / "ours"}, shard_rows=1000)
    theirs, ours = scann(queries, tmp_path / "peer", tmp_path / "ours", probes=8)["ids"]
    for ids in (ours, index.search(queries, n_probes=8).ids):
        assert judge.recall(ids) >= judge.recall(theirs) - 0.03


@threshold
@each_device
@pytest.mark.parametrize(("kind", "others", "metric"), all_pairs(PARAMS, [0, 2000], ["l2", "ip"]))
def test_zero_rows(build, sized, tmp_path, kind, metric, others):
    base, queries = embeddings(sized(others) + 50, queries=sized(200))
    base[-50:], queries[0] = 0, 0
    more = {"partitioning_eta": 2} if kind == "scann" else {}
    exports = {} if others else exports_of(kind, tmp_path)  # none may divide by the longest norm
    index = build(base, good_params(kind, metric=metric, **more), exports=exports)
    assert_sound(index)
    assert np.isfinite(index.search(queries).distances).all()
    assert recall(index, base, queries) >= 0.97


@each_device
@every_kind
def test_zero_rows_are_bad_under_cosine(build, kind):
    base = embeddings(500)[0]
    base[450:] = 0
    with pytest.raises(annforge.InputError, match=r"row 450 .* is zero"):
        build(base, good_params(kind, metric="cosine"))


@threshold
@each_device
@pytest.mark.parametrize(
    ("kind", "rows", "metric"), all_pairs(PARAMS, [1, 2, 65, 101, 255], ["l2", "ip"])
)
def test_few_rows_with_default_parameters(build, tmp_path, caplog, kind, rows, metric):
    base, queries = embeddings(rows, queries=25)
    exports = {"diskann": tmp_path / "diskann"} if kind in GRAPHS else {}
    exports |= {"knn": tmp_path / "knn"} if kind == "nn-descent" else {}
    index = build(base, PARAMS[kind](metric=metric), exports=exports)
    assert_sound(index)
    one_bit = {"refine": 4} if kind == "ivf-rabitq" else {}  # such codes only find candidates
    assert recall(index, base, queries, **one_bit) >= 0.9
    degree = index.info()["params"].get("graph_degree")
    shrinks = rows <= degree if degree else kind not in ("flat", "ivf-pq")
    assert ("shrinks" in caplog.text) == shrinks
    if kind in GRAPHS:
        assert_sound_graph(*read_diskann_graph(tmp_path / "diskann"))
    if kind == "nn-descent":
        lists = stored(index, "neighbours")[:, : rows - 1]
        np.testing.assert_array_equal(np.load(tmp_path / "knn/neighbors.npy")[:, : rows - 1], lists)


@threshold
@each_device
@every_kind
def test_a_last_shard_of_three_rows(build, kind):
    base, queries = embeddings(1003)
    index = build(base, good_params(kind), shard_rows=500)
    assert_sound(index)
    assert recall(index, base, queries) >= 0.97
    assert list(index.search(base[-3:], 1).ids[:, 0]) == [1000, 1001, 1002]


@threshold
@each_device
@pytest.mark.parametrize(
    ("kind", "dim", "dtype"),
    all_pairs(PARAMS, [1, 3, 15, 31, 2048], ["float32", "float16", "int8", "uint8"]),
)
def test_odd_widths_in_each_dtype(build, sized, kind, dim, dtype):
    base, queries = (
        as_dtype(rows, dtype)
        for rows in embeddings(sized(300 if dim > 99 else 2000), dim, queries=sized(40))
    )
    params = PARAMS[kind](**({"pq_bits": 4} if kind in ("scann", "ivf-pq") else {}))
    params = good_params(kind) if kind in ("cagra", "nn-descent") else params
    index = build(base, params)
    assert_sound(index)
    assert recall(index, base, queries, **refined(kind)) >= 0.93


SCALES = {
    "near 1e5": lambda rows: rows * 1e5,
    "near 1e-6": lambda rows: rows * 1e-6,
    "near 1e-17": lambda rows: rows * 1e-17,
    "near 1e17": lambda rows: rows * 1e17,
    "offset by 1e4": lambda rows: rows + 1e4,
    "one wide dimension": lambda rows: rows * np.where(np.arange(32) == 5, 1000, 1).astype("f4"),
}


@threshold
@each_device
@every_kind
@pytest.mark.parametrize("change", SCALES)
def test_reduced_precision_costs_no_recall(build, shared_build, sized, kind, change):
    rows = max(sized(3000), 625)  # with fewer, the leaves that are probed hold too few rows
    plain = embeddings(rows, queries=sized(200))
    base, queries = map(SCALES[change], plain)
    # With one wide dimension, only 8-bit codes of single columns can tell close rows apart.
    params = good_params(kind, **({"pq_bits": 8, "pq_dim": 1} if kind == "scann" else {}))
    index = build(base, params)
    assert_sound(index)
    wide = refined(kind) if change == "one wide dimension" else {}
    usual = recall(shared_build(plain[0], params), *plain)
    assert recall(index, base, queries, **wide) >= usual - 0.01


@each_device
@every_kind
def test_values_whose_squares_overflow_are_refused(build, kind):
    base = embeddings(500)[0]
    base[499] *= 1e20
    with pytest.raises(annforge.InputError, match=r"row 499 .* overflow"):
        build(base, good_params(kind))


@threshold
@each_device
@every_kind
def test_any_shard_count_stores_each_row_once(build, sized, kind):
    (base, queries), recalls = embeddings(rows := sized(2640)), []
    for shards in (1, 5, 11):  # as text, shard 10 sorts before shard 2
        index = build(base, good_params(kind), shard_rows=-(-rows // shards))
        assert_sound(index)
        settings = {"n_probes": 40} if kind.startswith(("ivf", "scann")) else {}
        assert sorted(index.search(queries[:1], rows, **settings).ids[0]) == list(range(rows))
        if not settings:
            np.testing.assert_array_equal(stored(index, "vectors"), base)
        recalls.append(recall(index, base, queries))
    assert min(recalls) >= recalls[0] - 0.015


@each_device
@every_kind
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_k_above_the_rows_found(build, kind, metric):
    base, queries = embeddings(7)
    index = build(base, PARAMS[kind](metric=metric))
    ids, distances = index.search(queries, 12)
    assert (np.sort(ids[:, :7]) == np.arange(7)).all()
    assert (ids[:, 7:] == -1).all()
    assert (distances[:, 7:] == (-np.inf if metric == "ip" else np.inf)).all()
    assert index.evaluate(queries, 12)["recall"] == 1


@threshold
def test_padding_is_not_counted_as_recall(build):
    base, queries = embeddings(400)
    index = build(base, good_params("scann"))
    found = index.search(queries, 100, n_probes=1).ids
    measured = index.evaluate(queries, 100, n_probes=1)["recall"]
    assert measured == pytest.approx(Judge(base, queries, k=100).recall(found))
    assert measured <= (found >= 0).mean() < 0.5
