import multiprocessing

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from annforge import VamanaParams
from tests.support import (
    METRICS,
    assert_sound,
    embeddings,
    recall,
    stored,
    threshold,
)

BASE, QUERIES = embeddings(12_000, queries=500)
NOISE = np.random.default_rng(0).normal(size=(6500, 24)).astype(np.float32)


def mean_degree(index):
    return index.info()["statistics"]["mean_degree"]


def test_rows_are_assigned_in_as_many_tasks_as_there_are_shards(build, monkeypatch):
    monkeypatch.setattr("annforge.storage.blocks._BLOCK_ROWS", 1000)
    tasks = {}

    def count(stage, done, total):
        tasks[stage] = total

    build(NOISE[:4002], VamanaParams(), shard_rows=2002, progress=count)
    assert tasks["assign"] == tasks["build subgraph"] == tasks["merge"] == 2


@pytest.mark.parametrize("degree", [8, 21, 64])
def test_graph_degree_bounds_every_list(build, degree):
    index = build(NOISE, VamanaParams(graph_degree=degree))
    assert_sound(index)
    assert (stored(index, "graph") != 2**32 - 1).sum(axis=1).max() == degree


@threshold
def test_alpha_keeps_more_edges(build):
    strict, slack = (mean_degree(build(BASE, VamanaParams(alpha=alpha))) for alpha in (1, 1.5))
    assert slack > 1.5 * strict


@threshold
@pytest.mark.parametrize(
    "efforts",
    [
        [{"visited_size": size} for size in (8, 32, 256)],
        [{"visited_size": 8, "vamana_iters": iters} for iters in (1, 1.5, 4)],
    ],
)
def test_more_effort_gives_a_better_graph(build, efforts):
    base, queries = NOISE[:6000], NOISE[6000:]
    low, middle, high = (
        recall(build(base, VamanaParams(**effort)), base, queries, search_width=12)
        for effort in efforts
    )
    assert low < middle < high
    assert high > low + 0.03


@threshold
def test_search_width_trades_time_for_recall(shared_build):
    index = shared_build(BASE, VamanaParams())
    assert recall(index, BASE, QUERIES, search_width=10) < 0.98 < recall(index, BASE, QUERIES)


def test_insertion_parameters_are_reported_as_unused(build):
    params = VamanaParams(queue_size=255, max_fraction=0.1, batch_base=3, reverse_batchsize=10)
    (notice,) = build(BASE[:100], params).info()["notices"]
    assert notice.endswith("no use for queue_size, max_fraction, batch_base, reverse_batchsize")


@threshold
@pytest.mark.parametrize(("metric", "shards"), [("l2", 40), ("ip", 20), ("cosine", 8)])
def test_shards_cost_no_recall(shared_build, build, metric, shards):
    one = shared_build(BASE, VamanaParams(metric=metric))
    index = build(BASE, VamanaParams(metric=metric), shard_rows=12_000 // shards)
    assert_sound(index)
    assert index.info()["statistics"]["shards"] == shards
    found, wanted = (recall(each, BASE, QUERIES, search_width=80) for each in (index, one))
    assert found >= wanted - 0.01


@threshold
def test_a_small_budget_makes_shards(build):
    base, queries = embeddings(60_000)
    index = build(base, VamanaParams(), memory="450MiB")
    assert index.info()["statistics"]["shards"] > 1
    assert recall(index, base, queries) > 0.99


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(
    st.integers(0, 2**32), st.integers(1, 600), st.integers(1, 6), st.sampled_from([1, 2, 7, 25]),
    st.sampled_from([8, 9, 32]), st.sampled_from(METRICS), st.sampled_from([2, 5, 100]),
)  # fmt: skip
def test_every_row_is_reachable(build, seed, rows, dim, shards, degree, metric, levels):
    base = np.random.default_rng(seed).integers(1, levels + 1, (rows, dim)).astype(np.float32)
    params = VamanaParams(metric=metric, graph_degree=degree)
    assert_sound(build(base, params, shard_rows=-(-rows // shards), seed=seed))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_server_can_search(build):
    index = build(BASE[:1000], VamanaParams())
    index.search(QUERIES)
    child = multiprocessing.get_context("fork").Process(
        target=index.search, args=[QUERIES], daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
