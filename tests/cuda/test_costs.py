"""What the GPU is asked to do grows with batches, not with rows or leaves, and fits its memory."""

import gc
import sys
from collections import Counter
from types import SimpleNamespace

import cupy
import numpy as np
import pytest
from cupy.device import counts, pool

from annforge import InputError, VamanaParams, extend
from annforge.kernels.arrays import Groups, ScalarQuantizer
from annforge.kernels.cuda import memory
from annforge.runtime.runner import ThreadRunner
from tests.cuda.fixtures import run
from tests.support import GRAPHS, PARAMS, assert_sound, contents, embeddings, good_params, recall

BASE, QUERIES = embeddings(8000, queries=50)


def counted(action):
    counts.clear()
    action()
    return Counter(counts)


@pytest.fixture
def limit():
    """Sets the device's memory."""
    gc.collect()
    yield pool.set_limit
    pool.set_limit(0)


def test_leaves_are_multiplied_in_batches_in_half_precision(kernels):
    points = kernels.scalar_quantize(
        kernels.put(BASE), ScalarQuantizer(np.zeros(32), 0.01, quantized=True)
    )

    def cost(leaves):
        groups = Groups.in_order(cupy, np.resize([3, 20, 40, 30], leaves))
        return counted(lambda: kernels.nearest(points, groups, points, groups, 4))

    few, many = cost(4), cost(320)
    assert few["launches"] == many["launches"] < 10
    assert (many["syncs"], many["half_products"]) == (0, 2)


@pytest.mark.parametrize("kind", PARAMS)
def test_a_build_and_a_search_of_eight_times_the_rows(build, kind):
    def cost(rows):
        fixed = {"kmeans_n_iters": 3, "pq_train_iters": 2} if kind == "scann" else {}
        fixed |= {"kmeans_n_iters": 3} if kind.startswith("ivf") else {}
        return counted(lambda: build(BASE[:rows], good_params(kind, **fixed)).search(QUERIES))

    rows = 2400 if kind in (*GRAPHS, "nn-descent") else 8000  # graphs are slow to emulate
    small, large = cost(rows // 8), cost(rows)
    for count in ("launches", "syncs"):
        assert large[count] <= 2.5 * small[count] < 2500
    passes = {"flat": 1, "scann": 12}.get(kind, 6)  # here, the sample is the whole set
    assert large["bytes_up"] <= passes * BASE[:rows].nbytes + 2**19
    assert large["bytes_down"] <= passes * BASE[:rows].nbytes


def test_each_block_of_a_pass_crosses_once(build):
    def cost(blocks):
        index = build(BASE[: 500 * blocks], good_params("flat"), shard_rows=500)
        index.search(QUERIES[:1])
        return counted(lambda: index.search(QUERIES))

    two, four, sixteen = cost(2), cost(4), cost(16)
    assert sixteen["launches"] - four["launches"] == 6 * (four["launches"] - two["launches"])
    assert sixteen["syncs"] == two["syncs"]
    assert sixteen["bytes_up"] - two["bytes_up"] == BASE[1000:].nbytes


def test_the_next_batch_is_on_its_way_while_one_is_used(kernels):
    counts.clear()
    batches = kernels.stream(np.split(BASE, 4))
    np.testing.assert_array_equal(kernels.get(next(batches)), BASE[:2000])
    assert counts["bytes_up"] == BASE.nbytes // 2


def test_a_shard_crosses_once_each_way(build, monkeypatch):
    moved, run = {}, ThreadRunner._run_calls

    def run_stage(runner, calls, ended):
        counts.clear()
        run(runner, calls, ended)
        moved[calls[0][0].stage] = Counter(counts)

    monkeypatch.setattr(ThreadRunner, "_run_calls", run_stage)
    rows = embeddings(1500, 512)[0]
    build(rows, good_params("vamana"))
    assert rows.nbytes <= moved["build subgraph"]["bytes_up"] < 1.1 * rows.nbytes
    assert moved["build subgraph"]["bytes_down"] < 1.1 * 1500 * 32 * 4
    assert not moved["read"]


@pytest.mark.parametrize("kind", ["scann", "vamana"])
def test_a_small_gpu_gets_shards_and_tiles_that_fit(build, limit, kind):
    base, queries = embeddings(2000, 2048, queries=20)
    base[0] *= 100 if kind == "vamana" else 1  # an outlier, or 8-bit points would fit in one shard
    size, fixed = 125 * 2**20, {"pq_dim": 16, "pq_train_iters": 1} if kind == "scann" else {}
    limit(size)
    pool.peak = 0
    index = build(base, good_params(kind, **fixed))
    assert size // 8 < pool.peak <= size
    assert index.info()["shard_rows"] < len(base)
    assert_sound(index)
    assert recall(index, base, queries) > 0.9


def test_a_plan_beyond_the_gpu_is_refused(build, limit, tmp_path):
    limit(20 * 2**20)
    with pytest.raises(InputError, match=r"needs a GPU with .* free, and there is 20"):
        build(BASE, good_params("vamana"), shard_rows=8000)
    assert not list(tmp_path.iterdir())


def test_running_out_of_memory_halves_the_tile_and_changes_nothing(build, limit, monkeypatch):
    roomy, refusals, malloc = build(BASE[:1500], good_params("vamana")), [], pool.malloc

    def refuse_large(size):
        if size > 2**21:
            refusals.append(size)
            raise cupy.device.OutOfMemoryError
        malloc(size)

    monkeypatch.setattr(pool, "malloc", refuse_large)
    assert contents(build(BASE[:1500], good_params("vamana"))) == contents(roomy)
    assert refusals


def test_tiles_follow_free_memory_and_give_up_at_one_item(limit):
    limit(pool.used + 8000)
    tiles = []
    memory.in_tiles(lambda start, stop: tiles.append((start, stop)), 10, 1000)
    assert tiles == [(0, 4), (4, 8), (8, 10)]
    with pytest.raises(MemoryError):
        memory.in_tiles(lambda start, stop: cupy.empty(2000), 10, 1000)


@pytest.mark.parametrize("check", ["nearest", "edge_lists", "prune"])
def test_lists_that_outgrow_shared_memory(kernels, emulate, monkeypatch, check):
    monkeypatch.setattr("annforge.kernels.cuda.launch.SHARED_BYTES", 0)
    emulate(detect_races=True)
    run(kernels, check)


def test_the_widest_graph_is_built_and_extended(build):
    params = VamanaParams(graph_degree=512, method="insert", visited_size=256)
    assert_sound(extend(build(BASE[:200], params), BASE[200:220], device="cuda"))


def test_under_rmm_its_pool_counts_as_free_and_no_more(monkeypatch):
    resource = SimpleNamespace(get_upstream=lambda: SimpleNamespace(pool_size=lambda: 5000))
    rmm = SimpleNamespace(mr=SimpleNamespace(get_current_device_resource=lambda: resource))
    monkeypatch.setattr(cupy.cuda, "get_allocator", lambda: "another")
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (300, 10**6))
    assert memory.free_bytes() == 300
    monkeypatch.setitem(sys.modules, "rmm", rmm)
    assert memory.free_bytes() == 5300
