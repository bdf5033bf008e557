"""A graph's shards: their sizes, their rows, the edges that they send, and their precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import annforge
from annforge import VamanaParams
from annforge.kernels.packed_edges import Edges
from annforge.stages.graph.sharding.messages import NodeEdges, edge_messages, received_edges
from annforge.stages.graph.sharding.partition import Partition
from annforge.stages.graph.sharding.sizes import ShardSizes, fewest_shards
from annforge.stages.precision import choose_quantizer
from annforge.storage.blocks import Blocks
from benchmarks.watch import disk_bytes
from tests.support import GRAPHS, as_dtype, assert_sound, embeddings, good_params, recall, threshold


@given(st.integers(10**5, 2 * 10**9), st.integers(50_000, 10**8), st.sampled_from([1, 1.5]))
def test_the_fewest_shards_fit(rows, capacity, overlap):
    shards = fewest_shards(rows, capacity, overlap)
    assert ShardSizes(rows, -(-rows // shards), overlap).capacity <= capacity
    assert shards <= 1 + 6 * overlap * rows / capacity


def test_a_few_more_rows_need_few_more_shards():
    counts = [fewest_shards(rows, 10**6, 1) for rows in range(10**6, 5 * 10**6, 20_000)]
    assert counts[:2] == [1, 2] and np.diff(counts).max() == 1


@pytest.mark.parametrize("skewed", [False, True])
def test_shards_are_even_and_rows_have_about_three_replicas(kernels, skewed):
    rows = embeddings(40_000)[0]
    if skewed:  # most of the rows are in one tight cluster
        rows[np.arange(len(rows)) % 5 > 0] *= 0.1
    points = kernels.scalar_quantize(rows, choose_quantizer(kernels, rows))
    sizes = ShardSizes(len(rows), len(rows) // 32, 1)
    sample = kernels.take(points, np.arange(sizes.sample_rows, dtype=np.int32))
    shards = Partition.train(kernels, sample, sizes).shards(kernels, points)
    held = np.bincount(shards[shards >= 0])
    assert (shards[:, 0] >= 0).all() and len(held) == 32
    assert held.max() <= sizes.capacity - 2 * sizes.global_sample_rows
    assert 2.5 < held.sum() / len(rows) < 3.6


@given(st.integers(0, 99), st.integers(1, 40))
def test_edges_arrive_without_their_empty_slots(kernels, seed, span_rows):
    rng, spans = np.random.default_rng(seed), Blocks(50, span_rows)
    ids = np.flatnonzero(rng.random(50) < 0.5).astype(np.int32)
    targets = np.where(rng.random((len(ids), 8)) < 0.6, rng.integers(50, size=(len(ids), 8)), -1)
    lists = Edges.of_signed_costs(np, rng.random(targets.shape, np.float32), targets).sorted(np)
    messages = list(edge_messages(kernels, [NodeEdges(ids, lists)], spans, np.uint32))
    sent = sum(each.nbytes for message in messages for each in message.values())
    assert sent == 8 * (targets >= 0).sum() + 6 * (targets >= 0).any(axis=1).sum()
    found = []
    for (start, stop), message in zip(spans, messages, strict=True):
        for sources, edges in received_edges(kernels, [message]):
            assert ((start <= sources) & (sources < stop)).all()
            found += zip(sources, edges.packed[:, 0], strict=True)
    rows, slots = np.nonzero(lists.is_filled())
    assert found == list(zip(ids[rows], lists.packed[rows, slots], strict=True))


@threshold
@pytest.mark.parametrize("kind", GRAPHS)
def test_a_merged_graph_is_as_sparse_and_as_good_and_takes_little_disk(build, tmp_path, kind):
    base, queries = (as_dtype(each, "uint8") for each in embeddings(24_000, 128, queries=500))
    params, sizes = good_params(kind, graph_degree=32), []
    merged = build(
        base, params, shard_rows=750, progress=lambda *_: sizes.append(disk_bytes(tmp_path))
    )
    assert max(sizes) < 4 * disk_bytes(tmp_path)
    whole = build(base, params)
    ours, theirs = (each.info()["statistics"] for each in (merged, whole))
    assert ours["rows_in_shards"] < 3.8 * len(base)  # with the sample that every shard holds
    assert ours["mean_degree"] < 1.2 * theirs["mean_degree"]
    found, expected = (recall(each, base, queries, search_width=20) for each in (merged, whole))
    assert found >= expected - 0.01


@pytest.mark.parametrize("outlier", [False, True])
def test_shards_are_sized_for_the_precision(build, tmp_path, caplog, outlier):
    """The trial misses the outliers. Training finds them, and the build then starts again."""
    base, params, options = embeddings(36_000, 512)[0], VamanaParams(), {"memory": "560MiB"}
    base[3000:3020] *= 1000 if outlier else 1
    np.save(source := tmp_path / "base.npy", base)
    unknown = annforge.plan(None, params, shape=base.shape, trial=False, **options)["shards"]
    tried = annforge.plan(source, params, trial=False, **options)["shards"]
    assert tried < unknown
    index = build(source, params, **options)
    statistics = index.info()["statistics"]
    assert statistics.get("shards", 1) == (unknown if outlier else tried)
    assert statistics["precision"] == ("float32" if outlier else "int8")
    assert outlier == ("starts again in smaller shards" in caplog.text)
    assert_sound(index)
