"""Builds on real dask-cuda workers."""

import inspect
import os
from collections import Counter
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from dask_cuda import LocalCUDACluster
from distributed import Client, LocalCluster

import annforge
from annforge import InputError
from annforge.runtime import local
from annforge.runtime.cluster_runner import GPU_RESOURCE
from benchmarks.measure import Judge
from tests.cluster.components import dask_command, running
from tests.support import (
    PARAMS,
    ROOT,
    assert_sound,
    contents,
    embeddings,
    exports_of,
    good_params,
    recall,
)

pytestmark = pytest.mark.xdist_group("workers")
BASE, QUERIES = embeddings(1200, queries=100)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}
LOOPBACK["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    cluster = LocalCUDACluster("0,1", device_memory_limit=None, **LOOPBACK)
    with cluster, Client(cluster, set_as_default=False) as made:
        yield made


def launches(client):
    return Counter(client.run(lambda: __import__("cupy").device.counts["launches"]))


def tasks_run(client):
    return Counter(client.run(lambda dask_worker: dask_worker.state.executed_count))


@contextmanager
def joined_by_a_cpu_worker(client):
    before = set(client.nthreads())
    command = *dask_command("worker"), client.scheduler.address, "--host=127.0.0.1", "--no-nanny"
    with running(*command, "--nthreads=1", env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}):
        client.wait_for_workers(len(before) + 1, timeout=60)
        yield (address := (set(client.nthreads()) - before).pop())
        client.retire_workers([address])


@pytest.mark.parametrize("kind", PARAMS)
def test_two_gpus_match_the_cpu(build, client, tmp_path, request, kind):
    exports = exports_of(kind, tmp_path)
    params = good_params(kind, **({"partitioning_eta": 2} if kind == "scann" else {}))
    before = launches(client), tasks_run(client)
    index = build(BASE, params, shard_rows=400, exports=exports, client=client, device="auto")
    assert index.info()["device"] == "cuda"
    assert len(tasks_run(client) - before[1]) == 2
    # Dask decides which worker gets which task, so count both. Their probes launch under 100.
    assert kind == "flat" or (launches(client) - before[0]).total() > 200
    assert_sound(index)
    on_cpu = recall(build(BASE, params, shard_rows=400, device="cpu"), BASE, QUERIES)
    found = [index.search(QUERIES).ids, annforge.open(index.path, device="cpu").search(QUERIES).ids]
    if kind == "scann":
        found += list(request.getfixturevalue("scann")(QUERIES, exports["scann"])["ids"])
    if "faiss" in exports:
        found += list(request.getfixturevalue("faiss")(QUERIES, exports["faiss"])["ids"])
    if "diskann" in exports:
        for layout, name in (("memory", "diskann"), ("disk", "diskann-ssd")):
            found += list(request.getfixturevalue("diskann")(layout, QUERIES, exports[name])[0])
    assert min(map(Judge(BASE, QUERIES).recall, found)) >= on_cpu - 0.01


def test_a_cpu_worker_gets_only_the_tasks_that_move_bytes(build, client, caplog):
    with joined_by_a_cpu_worker(client) as address:
        mixed = build(BASE, good_params("scann"), shard_rows=100, client=client, device="auto")
        assert tasks_run(client)[address] > 0
        assert launches(client)[address] == 0
    assert "1 of 3 workers will only read and write files: no GPU is visible" in caplog.text
    assert contents(mixed) == contents(build(BASE, good_params("scann"), shard_rows=100))


def test_cpu_leaves_the_gpus_alone(build, client):
    before = launches(client)
    assert build(BASE, good_params("scann"), client=client, device="cpu").info()["device"] == "cpu"
    assert launches(client) == before


def test_restarted_workers_are_probed_and_carry_on(build, client):
    victims = client.run(os.getpid).values()

    def kill(stage, done, total):
        if (stage, done) == ("assign", 0):
            for victim in victims:
                psutil.Process(victim).kill()

    assert_sound(
        build(BASE[:600], good_params("vamana"), shard_rows=300, client=client, progress=kill)
    )
    client.wait_for_workers(2, timeout=60)
    workers = client.scheduler_info()["workers"].values()
    assert any(GPU_RESOURCE in worker["resources"] for worker in workers)


@pytest.mark.parametrize("flags", ["", f"--cluster {ROOT}/cluster_configs/local-gpus.toml"])
def test_a_worker_is_started_for_each_visible_gpu(cli, monkeypatch, flags):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    shares = []
    monkeypatch.setattr(
        "annforge.runtime.budget.Budget.require_fit",
        lambda budget, _: shares.append(budget.workers),
    )
    np.save("base.npy", BASE[:300])
    assert " on cuda " in cli(f"build vamana base.npy index {flags}").out
    assert set(shares) == {2}


def test_workers_whose_gpus_fail_are_refused_or_passed_over(build, tmp_path, caplog):
    caplog.set_level("INFO", "annforge")
    cluster = LocalCluster(n_workers=1, env={"CUDA_VISIBLE_DEVICES": ""}, **LOOPBACK)
    with cluster, Client(cluster):
        with pytest.raises(InputError, match="on the workers, no GPU is visible"):
            build(BASE, good_params("flat"), device="cuda")
        assert not list(tmp_path.iterdir())
        assert build(BASE, good_params("flat"), device="auto").info()["device"] == "cpu"
    assert "running on the CPU: on the workers, no GPU is visible" in caplog.text


def test_every_option_is_one_that_dask_cuda_names(monkeypatch):
    """Its constructor takes a misspelt one without complaint."""
    chosen = local.LocalGpus(rmm_pool_size="1GB", protocol="ucx", enable_nvlink=True)
    with pytest.raises(InputError, match="install rmm-cu13"):
        chosen.options()
    monkeypatch.setattr("annforge.runtime.cluster_file.find_spec", lambda name: name)
    named = {
        name
        for each in (LocalCUDACluster, LocalCluster)
        for name in inspect.signature(each).parameters
    }
    assert {"rmm_pool_size", "enable_nvlink"} <= chosen.options().keys() <= named


def test_workers_share_the_hosts_cores(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    monkeypatch.setattr(local, "CPU_COUNT", 24)
    assert local.LocalGpus().options()["threads_per_worker"] == 12
    assert local.LocalGpus(threads_per_worker=5).options()["threads_per_worker"] == 5
