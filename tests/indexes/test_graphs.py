"""Insertion, NN-Descent and CAGRA: their quality, and the effect of each parameter."""

from unittest import mock

import numpy as np
import pytest

from annforge import CagraParams, NnDescentParams, VamanaParams
from annforge.kernels import cpu
from annforge.kernels.packed_edges import Edges
from annforge.stages.graph import cagra, insertion
from benchmarks.measure import Judge, graph_recall
from tests.support import METRICS, assert_sound, contents, embeddings, recall, stored, threshold

BASE, QUERIES = embeddings(6000, queries=100)
NOISE = np.random.default_rng(0).normal(size=(6000, 64)).astype(np.float32)
each_device = pytest.mark.each_device


@threshold
@each_device
@pytest.mark.parametrize(("metric", "shards"), [("l2", 1), ("ip", 1), ("cosine", 4)])
def test_insertion(build, device, metric, shards):
    base = BASE if device == "cpu" else BASE[:400]
    index = build(
        base, VamanaParams(method="insert", metric=metric), shard_rows=len(base) // shards
    )
    assert_sound(index)
    assert recall(index, base, QUERIES, search_width=40) >= 0.97


def test_insertion_repeats_itself_on_any_number_of_threads(build, monkeypatch):
    usual = contents(build(NOISE[:2000], VamanaParams(method="insert")))
    monkeypatch.setattr("annforge.runtime.runner.CPU_COUNT", 5)
    assert contents(build(NOISE[:2000], VamanaParams(method="insert"))) == usual


@threshold
def test_insertion_gives_a_better_graph_with_effort_and_more_edges_with_alpha(build):
    usual, hasty, strict = (
        build(BASE[:2000], VamanaParams(method="insert", **change))
        for change in ({}, {"visited_size": 8, "queue_size": 15}, {"alpha": 1.0})
    )
    good, poor = (
        recall(each, BASE[:2000], BASE[2000:2500], search_width=10) for each in (usual, hasty)
    )
    assert good > poor + 0.01
    many, few = (each.info()["statistics"]["mean_degree"] for each in (usual, strict))
    assert many > 1.3 * few


def test_insertion_searches_and_reverses_as_much_as_it_is_told(build):
    params = VamanaParams(method="insert", visited_size=20, queue_size=255, reverse_batchsize=320)
    with (
        mock.patch.object(cpu, "greedy_search", wraps=cpu.greedy_search) as walk,
        mock.patch.object(insertion, "_add_reverses", wraps=insertion._add_reverses) as reverse,
    ):
        build(BASE[:1000], params)
    assert {call.args[4:6] for call in walk.call_args_list if call.args[4]} == {(20, 128)}
    assert max(call.args[3].ids.size for call in reverse.call_args_list) == 320


def test_batches_grow_from_one_row_to_their_largest_share(build, monkeypatch):
    sizes, walk = [], cpu.greedy_search

    def watched(points, graph, rows, seeds, expanded, *more):
        sizes.extend([len(rows)] * (expanded > 0))
        return walk(points, graph, rows, seeds, expanded, *more)

    monkeypatch.setattr(cpu, "greedy_search", watched)
    build(
        BASE[:1000], VamanaParams(method="insert", batch_base=3, max_fraction=0.2, vamana_iters=1.5)
    )
    assert sizes[:7] == [1, 3, 9, 27, 81, 200, 200] and sum(sizes) == 1500


@pytest.mark.parametrize("rows", [1, 2, 300])
def test_insertion_of_few_or_equal_rows(build, rows):
    assert_sound(build(BASE[np.arange(rows) % 3], VamanaParams(method="insert")))


@threshold
@each_device
@pytest.mark.thinned
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("shards", [1, 5])
def test_the_knn_export_has_true_neighbours_and_distances(build, device, tmp_path, metric, shards):
    base = BASE if device == "cpu" else BASE[:500]
    params, out = NnDescentParams(graph_degree=10, metric=metric), tmp_path / "knn"
    assert_sound(build(base, params, shard_rows=len(base) // shards, exports={"knn": out}))
    ids, distances = np.load(out / "neighbors.npy"), np.load(out / "distances.npy")
    assert graph_recall(base, ids, metric) >= 0.98
    costs = Judge(base, base[:100], metric).costs(ids[:100])
    lengths = np.linalg.norm(base[:100], axis=1)
    expected = {"l2": costs, "ip": -costs, "cosine": 1 + costs / lengths[:, None]}[metric]
    np.testing.assert_allclose(distances[:100], expected, rtol=1e-4, atol=1e-6)
    assert (np.diff(distances * (-1 if metric == "ip" else 1)) >= 0).all()


@threshold
def test_descent_follows_each_setting(build):
    base = np.random.default_rng(0).normal(size=(30_000, 64)).astype(np.float32)

    def found(**changes):
        params = NnDescentParams(graph_degree=8, **changes)
        return graph_recall(base, stored(build(base, params), "neighbours"), sampled=500)

    once, usual = found(max_iterations=1), found()
    assert found(max_iterations=0) < once < usual < found(intermediate_graph_degree=40)
    assert found(termination_threshold=1) == once
    assert found(termination_threshold=0) > usual


@threshold
@each_device
@pytest.mark.parametrize("source", ["partition", "nn_descent", "ivf_pq"])
def test_cagra_from_each_source_has_a_fixed_degree(build, device, source):
    base = BASE if device == "cpu" else BASE[:500]
    index = build(base, CagraParams(graph_degree=16, build_algo=source))
    assert_sound(index)
    assert index.info()["statistics"]["mean_degree"] > 15.9
    assert recall(index, base, QUERIES, search_width=40) >= 0.97


@pytest.mark.parametrize("hubs", [0, 60])
def test_cagra_counts_detours_where_hubs_are_everyones_nearest(build, hubs):
    """As with a language model's rare tokens, which lie near the origin."""
    base = np.random.default_rng(0).normal(size=(3000, 64)).astype(np.float32)
    base /= np.linalg.norm(base, axis=1, keepdims=True)
    base[:hubs] *= 0.3
    with mock.patch.object(cagra, "fewest_detours", wraps=cagra.fewest_detours) as counting:
        assert_sound(build(base, CagraParams(graph_degree=16)))
    assert counting.called == bool(hubs)


def test_cagra_keeps_the_fewest_detours_and_then_reverses(kernels):
    rows, degree = NOISE[:200], 8
    costs = ((rows[:, None] - rows) ** 2).sum(axis=2)
    near = costs.argsort(axis=1)[:, 1:17]
    knn = Edges.of_costs(np, np.take_along_axis(costs, near, axis=1), near)
    kept = cagra.fewest_detours(kernels, knn, degree)
    for own, found in zip(near, kept.ids, strict=True):
        counts = [(near[own[:rank]] == end).sum() for rank, end in enumerate(own)]
        assert found.tolist() == own[np.argsort(counts, kind="stable")[:degree]].tolist()
    first = kept.ids.copy()
    cagra.add_reverses(kernels, kept, np.ones(200, bool), degree)
    for node, found in enumerate(kept.ids):
        reverse = [
            (rank, costs[node, source], source) for source, rank in np.argwhere(first == node)
        ]
        order = [*first[node, :4], *(source for *_, source in sorted(reverse)), *first[node, 4:]]
        assert set(found) == set(list(dict.fromkeys(order))[:degree])
