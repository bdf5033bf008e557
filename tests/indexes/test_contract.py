"""What every index kind promises, under every metric."""

import numpy as np
import pytest

import annforge
from annforge.indexes import KINDS
from benchmarks.measure import Judge
from tests.support import (
    METRICS,
    PARAMS,
    as_dtype,
    assert_sound,
    contents,
    embeddings,
    good_params,
    recall,
)

pytestmark = [pytest.mark.each_device, pytest.mark.parametrize("kind", KINDS)]
BASE, QUERIES = embeddings(4000)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_search_finds_the_nearest_and_reports_their_distances(build, kind, metric, dtype):
    base, queries = as_dtype(BASE, dtype), as_dtype(QUERIES, dtype)
    index, judge = build(base, good_params(kind, metric=metric)), Judge(base, queries, metric)
    assert_sound(index)
    ids, distances = annforge.search(index.path, queries, 10)
    assert (ids.dtype, distances.dtype) == (np.int64, np.float32)
    assert judge.recall(ids) >= (1 if kind == "flat" else 0.96)
    assert index.evaluate(queries)["recall"] == pytest.approx(judge.recall(ids), abs=0.001)
    costs = judge.costs(ids)
    lengths = np.linalg.norm(queries.astype(float), axis=1, keepdims=True)
    expected = {"l2": costs, "ip": -costs, "cosine": 1 + costs / lengths}[metric]
    np.testing.assert_allclose(distances, expected, rtol=0.03 if kind == "scann" else 1e-4)
    assert (np.diff(distances * (-1 if metric == "ip" else 1), axis=1) >= 0).all()


def test_the_seed_alone_decides_the_index(build, monkeypatch, device, kind):
    base = embeddings(30_000 if device == "cpu" else 1500)[0]  # enough to need all threads
    first, other = (build(base, good_params(kind), seed=seed) for seed in (5, 6))
    monkeypatch.setattr("annforge.runtime.runner.CPU_COUNT", 5)
    assert contents(build(base, good_params(kind), seed=5)) == contents(first)
    assert (contents(other) == contents(first)) == (kind == "flat")


def test_an_index_beyond_the_budget_gives_the_same_answers(build, kind):
    index = build(BASE, good_params(kind), shard_rows=500)
    cramped = annforge.open(index.path, memory=300 * 2**20 + 200_000)
    np.testing.assert_array_equal(cramped.search(QUERIES).ids, index.search(QUERIES).ids)


def test_without_queries_a_row_finding_itself_does_not_count(build, kind):
    base, weak = BASE[:1000], {"flat": {}, "scann": {"n_probes": 1}, "vamana": {"search_width": 1}}
    index = build(base, good_params(kind))
    found, truth = index.search(base, 2, **weak[kind]).ids, Judge(base, base, k=2).truth
    expected = (found == truth[:, 1:]).any(axis=1).mean()
    assert index.evaluate(k=1, **weak[kind])["recall"] == pytest.approx(expected)
    assert expected < 1 or kind != "scann"


def test_one_vector_is_one_query(build, kind):
    index = build(BASE, good_params(kind))
    assert (
        index.search(BASE[7], 1).ids.tolist()
        == index.search([list(BASE[7])], 1).ids.tolist()
        == [[7]]
    )
    assert recall(index, BASE, QUERIES) > 0.96


def test_parameters_are_frozen_and_take_cuvs_spellings(build, caplog, kind):
    assert PARAMS[kind](metric="sqeuclidean").metric == "l2"
    params = PARAMS[kind](metric="inner_product", metric_arg=3)
    with pytest.raises(ValueError, match="frozen"):
        params.metric = "l2"
    assert build(BASE[:50], params).info()["metric"] == "ip"
    assert "metric_arg has no effect" in caplog.text
