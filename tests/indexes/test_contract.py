"""What every index kind promises, under every metric."""

import numpy as np
import pytest

import annforge
from annforge.indexes import KINDS, kind_named
from benchmarks.measure import Judge, graph_recall
from tests.support import (
    GRAPHS,
    LOSSY,
    METRICS,
    PARAMS,
    all_pairs,
    as_dtype,
    assert_sound,
    contents,
    embeddings,
    good_params,
    stored,
    threshold,
)

pytestmark = pytest.mark.each_device
every_kind = pytest.mark.parametrize("kind", KINDS)
BASE, QUERIES = embeddings(4000)


@pytest.fixture
def base(request):
    """The emulated GPU is slow, so there every test has the same 1,000 rows."""
    return BASE[:1000] if request.config.getoption("device") == "emulated" else BASE


@threshold
@pytest.mark.parametrize(
    ("kind", "metric", "dtype"), all_pairs(KINDS, METRICS, ["float32", "uint8"])
)
def test_search_finds_the_nearest_and_reports_their_distances(
    shared_build, base, kind, metric, dtype
):
    base, queries = as_dtype(base, dtype), as_dtype(QUERIES, dtype)
    index = shared_build(base, good_params(kind, metric=metric))
    judge = Judge(base, queries, metric)
    assert_sound(index)
    ids, distances = annforge.search(index.path, queries, 10)
    assert (ids.dtype, distances.dtype) == (np.int64, np.float32)
    assert judge.recall(ids) >= (1 if kind in ("flat", "nn-descent") else 0.96)
    if kind == "nn-descent":  # its searches are exact, so only its lists show how good it is
        assert graph_recall(base, stored(index, "neighbours"), metric) >= 0.96
    assert index.evaluate(queries)["recall"] == pytest.approx(judge.recall(ids), abs=0.001)
    costs = judge.costs(ids)
    lengths = np.linalg.norm(queries.astype(float), axis=1, keepdims=True)
    expected = {"l2": costs, "ip": -costs, "cosine": 1 + costs / lengths}[metric]
    np.testing.assert_allclose(
        distances, expected, rtol={"ivf-pq": 0.15}.get(kind, 0.05 if kind in LOSSY else 1e-4)
    )
    assert (np.diff(distances * (-1 if metric == "ip" else 1), axis=1) >= 0).all()


@every_kind
def test_the_number_of_threads_does_not_change_the_index(build, monkeypatch, device, kind):
    base = embeddings(30_000 if device == "cpu" else 400)[0]  # on a CPU, enough for all threads
    built = []
    for threads in (1, 5):
        monkeypatch.setattr("annforge.runtime.runner.CPU_COUNT", threads)
        built.append(contents(build(base, good_params(kind), seed=5)))
    assert built[0] == built[1]


@pytest.mark.thinned
@every_kind
def test_another_seed_gives_another_index(build, kind):
    inexact = {"intermediate_graph_degree": 6, "max_iterations": 0} if kind == "nn-descent" else {}
    noise = np.random.default_rng(0).normal(size=(400, 32)).astype(np.float32)
    first, other = (build(noise, good_params(kind, **inexact), seed=seed) for seed in (5, 6))
    assert (contents(first) == contents(other)) == (kind == "flat")


@every_kind
def test_an_index_beyond_the_budget_gives_the_same_answers(build, base, kind):
    index = build(base, good_params(kind), shard_rows=500)
    cramped = annforge.open(index.path, memory=300 * 2**20 + 50 * len(base))
    queries = QUERIES[: len(base) // 20]
    np.testing.assert_array_equal(cramped.search(queries).ids, index.search(queries).ids)


@threshold
@pytest.mark.thinned
@every_kind
def test_without_queries_a_row_finding_itself_does_not_count(shared_build, kind):
    base, index = BASE[:1000], shared_build(BASE[:1000], good_params(kind))
    if kind in GRAPHS:  # a row's own edges would lead straight to its neighbours
        strangers = index.evaluate(QUERIES, search_width=11)["recall"]
        assert strangers - 0.06 < index.evaluate(search_width=11)["recall"] < strangers + 0.025
        return
    weak = {"n_probes": 1} if "n_probes" in kind_named(kind).search_params.model_fields else {}
    found, truth = index.search(base, 2, **weak).ids, Judge(base, base, k=2).truth
    expected = (found == truth[:, 1:]).any(axis=1).mean()
    assert index.evaluate(k=1, **weak)["recall"] == pytest.approx(expected)
    assert expected < 1 or "n_probes" not in weak


@threshold
@every_kind
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_filters_give_the_nearest_allowed_rows(shared_build, base, kind, metric):
    index, queries = shared_build(base, good_params(kind, metric=metric)), QUERIES[:40]
    far = np.argsort(((base - queries[0]) ** 2).sum(axis=1))[::-1]
    for rows in (
        np.arange(0, len(base), 2),
        np.arange(0, len(base), 11),
        np.sort(far[:300]),
        far[:10],
    ):
        mask = np.isin(np.arange(len(base)), rows)
        ids = index.search(queries, filter=mask).ids
        assert mask[ids].all() and (ids >= 0).all()
        places = np.cumsum(mask) - 1
        found = Judge(base[mask], queries, metric).recall(places[ids])
        assert found >= (1 if len(rows) == 10 else 0.93)
    words = np.packbits(np.pad(mask, (0, -len(mask) % 32)), bitorder="little").view(np.uint32)
    for same in (words, [*rows, len(base), -5]):
        np.testing.assert_array_equal(index.search(queries, filter=same).ids, ids)
    assert index.evaluate(queries, filter=mask)["recall"] == 1
    assert (index.search(queries, filter=[]).ids == -1).all()
    assert (index.search(queries, filter=[17]).ids == [17] + 9 * [-1]).all()


@threshold
@pytest.mark.thinned
@every_kind
def test_own_ids_come_back_and_can_be_filtered(build, shared_build, kind):
    ids = np.random.default_rng(0).permutation(1000) + 2**53 + 1
    plain = shared_build(BASE[:1000], good_params(kind))
    named = build(BASE[:1000], good_params(kind), ids=ids)
    np.testing.assert_array_equal(named.search(QUERIES).ids, ids[plain.search(QUERIES).ids])
    assert set(named.search(QUERIES[0], 5, filter=ids[:3]).ids[0]) == {*ids[:3], -1}
    cramped = annforge.open(named.path, memory=300 * 2**20 + 80_000)
    np.testing.assert_array_equal(cramped.search(BASE[:20], 1).ids[:, 0], ids[:20])


@threshold
@every_kind
def test_one_vector_is_one_query(shared_build, base, kind):
    index = shared_build(base, good_params(kind))
    for query in (base[7], [list(base[7])]):
        assert index.search(query, 1).ids.tolist() == [[7]]


@every_kind
def test_parameters_are_frozen_and_take_cuvs_spellings(build, caplog, kind):
    assert PARAMS[kind](metric="sqeuclidean").metric == "l2"
    params = PARAMS[kind](metric="inner_product", metric_arg=3)
    with pytest.raises(ValueError, match="frozen"):
        params.metric = "l2"
    assert build(BASE[:50], params).info()["metric"] == "ip"
    assert "metric_arg has no effect" in caplog.text
