"""Builds on real Dask worker processes."""

import os
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import annforge
from annforge import FlatParams, InputError, VamanaParams
from annforge.runtime.budget import Budget
from annforge.runtime.plan import Stage
from annforge.runtime.runner import Runner, ThreadRunner
from tests.support import PARAMS, contents, digest, embeddings, exports_of, good_params

BASE, QUERIES = embeddings(6000)


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None, **loopback
    ) as made:
        yield made


def build_all(build, kind, folder, **where):
    exports = exports_of(kind, folder)
    params = good_params(kind, **({"partitioning_eta": 2} if kind == "scann" else {}))
    index = build(BASE, params, shard_rows=750, exports=exports, **where)
    return contents(index), digest(folder, skip=["annforge-export.json"])


@pytest.mark.parametrize("kind", PARAMS)
def test_workers_give_the_bytes_that_threads_give(build, tmp_path, cluster, kind):
    on_workers = build_all(build, kind, tmp_path / "a", cluster=cluster.scheduler_address)
    assert on_workers == build_all(build, kind, tmp_path / "b")


@pytest.mark.parametrize("kind", PARAMS)
def test_every_task_can_run_twice(build, tmp_path, monkeypatch, kind):
    once, run = build_all(build, kind, tmp_path / "a"), Runner.run_together

    def twice(task, *inputs):
        summary = task(*inputs)
        assert task(*inputs) == summary
        return summary

    def doubled(runner, plans):
        plans = [[replace(s, task=partial(twice, s.task)) for s in plan] for plan, _ in plans]
        return run(runner, [(plan, None) for plan in plans])

    monkeypatch.setattr(Runner, "run_together", doubled)
    assert build_all(build, kind, tmp_path / "b") == once


def test_an_existing_client_is_used(build, cluster):
    with Client(cluster) as client:
        before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        build(BASE, FlatParams(), shard_rows=1000)
        after = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert after - before == 4  # three that read, and one for the fingerprint


def test_a_worker_killed_mid_build_costs_nothing(build, cluster):
    with Client(cluster, set_as_default=False) as client:
        victim = min(client.run(os.getpid).values())

        def kill(stage, done, total):
            if (stage, done) == ("build subgraph", 1):
                psutil.Process(victim).kill()

        survivor = build(BASE, VamanaParams(), shard_rows=300, client=client, progress=kill)
        client.wait_for_workers(2, timeout=60)
        assert victim not in client.run(os.getpid).values()
    assert contents(survivor) == contents(build(BASE, VamanaParams(), shard_rows=300))


def test_a_bad_row_on_a_worker_leaves_nothing_behind(build, tmp_path, cluster):
    base = BASE.copy()
    base[700, 3] = np.nan
    with pytest.raises(InputError, match="row 700 of the source holds NaN"):
        build(base, FlatParams(), shard_rows=100, cluster=cluster.scheduler_address)
    assert not list(tmp_path.iterdir())


def test_a_worker_with_other_code_is_reported_before_any_work(
    build, tmp_path, cluster, monkeypatch
):
    with Client(cluster, set_as_default=False) as client:
        monkeypatch.setattr("annforge.runtime.preflight.code_version", lambda: "0.0.1")
        with pytest.raises(InputError, match=r"this is annforge 0.0.1, but the worker tcp.* has"):
            build(BASE, FlatParams(), client=client)
    assert not list(tmp_path.iterdir())


def test_our_own_workers_listen_on_loopback_only(build):
    addresses = []

    def look(stage, done, total):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            addresses.extend(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")

    assert build(BASE, FlatParams(), workers=2, progress=look).info()["rows"] == 6000
    assert set(addresses) == {"127.0.0.1"}


def test_tasks_wait_for_memory():
    budget, running, most = Budget(2**30), set(), []

    def task(item):
        running.add(item)
        np.sort(np.random.default_rng(item).random(200_000))
        most.append(len(running))
        running.remove(item)

    ThreadRunner(budget, None).run([Stage("big", task, 8, budget.usable * 2 // 3)])
    assert most == [1] * 8


def test_a_plan_that_cannot_fit_is_refused_before_any_work(tmp_path):
    huge = np.broadcast_to(BASE[0], (50_000_000, 32))
    with pytest.raises(
        InputError, match=r"'build subgraph' needs a worker with .* lower `shard_rows`"
    ):
        annforge.build(huge, tmp_path / "index", VamanaParams(), memory="1GB", shard_rows=10**8)
    assert not list(tmp_path.iterdir())
