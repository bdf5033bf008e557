"""Workers that are late, lost or unfit, and schedulers that stop. Most are in this process."""

import os
import signal
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Status, Worker, get_worker

import annforge
from annforge import FlatParams, InputError
from annforge.errors import DamagedScratchError, UnreachableError
from annforge.runtime import preflight
from annforge.runtime.cluster import Resources, start
from annforge.runtime.plan import Stage
from tests.cluster.components import dask_command, free_port, running, wait_until
from tests.support import embeddings

BASE = embeddings(600)[0]
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    "threads_per_worker": 2,
}


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as made:
        yield made


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as made:
        yield made


def scale(cluster, workers):
    cluster.scale(workers)
    wait_until(lambda: len(cluster.scheduler.workers) == workers)


def runner_on(client, **resources):
    return start(Resources(device="cpu", **resources), client, None)


def results(runner, task, count):
    stage = Stage("trial", task, count, 1, summarize=lambda found: {"found": found})
    return runner.run([stage]).statistics["found"]


@contextmanager
def once(condition, act):
    thread = threading.Thread(target=lambda: (wait_until(condition), act()))
    thread.start()
    yield
    thread.join()


@pytest.mark.parametrize(
    "line",
    [
        "build flat base.npy index --cluster ADDRESS --worker-timeout 0.2",
        "build flat base.npy index --cluster short.toml",
        "build flat base.npy index --cluster long.toml --worker-timeout 200ms",
        "ingest base.npy copy --cluster ADDRESS --worker-timeout 0.2s",
        "run job.toml",
    ],
)
def test_a_job_with_no_workers_says_so_and_gives_up(cli, cluster, line):
    np.save("base.npy", BASE)
    address = cluster.scheduler_address
    for name, limit in (("short", 0.2), ("long", "'2h'")):
        text = f"type = 'scheduler'\naddress = '{address}'\nworker_timeout = {limit}"
        Path(f"{name}.toml").write_text(text)
    Path("job.toml").write_text(
        "cluster = 'long.toml'\nworker_timeout = '0.2s'\n"
        "kind = 'flat'\nsource = 'base.npy'\nindex = 'index'"
    )
    ran = cli(line.replace("ADDRESS", address))
    assert ran.status == 2
    assert (
        f"at {address} has no workers; the job gives up after 0.2 s (--worker-timeout)" in ran.err
    )
    assert "error: gave up after 0.2 s" in ran.err


@pytest.mark.parametrize("limit", [0, -1, "soon", "m", "", "1e999", True, "5 parsecs", [1]])
def test_a_time_limit_that_is_none_is_refused(build, limit):
    with pytest.raises(InputError, match="worker_timeout cannot be"):
        build(BASE, FlatParams(), worker_timeout=limit)


def test_an_adaptive_cluster_grows_from_nothing(build, cluster, client, caplog):
    cluster.adapt(minimum=0, maximum=1, interval="20ms")
    assert build(BASE, FlatParams(), client=client).info()["rows"] == len(BASE)
    assert "has no workers; the job gives up after 6 h" in caplog.text


def test_a_job_that_loses_its_last_worker_waits_for_the_next(cluster, client, caplog, monkeypatch):
    monkeypatch.setattr("annforge.runtime.cluster_runner._QUIET_SECONDS", 0)
    scale(cluster, 1)
    with runner_on(client, worker_timeout="30m") as runner:
        scale(cluster, 0)
        with once(lambda: "gives up after 30 min" in caplog.text, partial(cluster.scale, 1)):
            assert results(runner, abs, 5) == [0, 1, 2, 3, 4]


def test_a_job_gives_up_on_workers_that_stay_paused(cluster, client):
    scale(cluster, 1)
    with runner_on(client, worker_timeout=0.5) as runner:
        (worker,) = cluster.workers.values()
        worker.memory_manager.memory_pause_fraction = 1e-9
        wait_until(lambda: not cluster.scheduler.running)
        assert worker.status == Status.paused
        with pytest.raises(TimeoutError, match="1 paused for lack of memory"):
            results(runner, abs, 1)


def test_a_long_task_is_no_wait_but_one_behind_others_tasks_is(cluster, client, tmp_path):
    scale(cluster, 1)
    with runner_on(client, worker_timeout=0.5) as runner:
        assert results(runner, lambda item: time.sleep(2.2), 1) == [None]
        others = client.map(wait_until, [(tmp_path / "go").exists] * 2, pure=False)
        wait_until(lambda: sum(w.state.executing_count for w in cluster.workers.values()) == 2)
        with pytest.raises(TimeoutError, match="the workers are busy with others' tasks"):
            results(runner, abs, 1)
        (tmp_path / "go").touch()
        client.gather(others)


def test_a_late_worker_with_another_numpy_gets_no_task(cluster, client, tmp_path):
    async def join():
        worker = Worker(cluster.scheduler_address, host="127.0.0.1", dashboard_address=None)
        versions = worker.versions(packages=["numba"])
        versions["packages"]["numpy"] = "1.26.4"
        worker.handlers["versions"] = lambda **_: versions
        return await worker

    scale(cluster, 1)
    with runner_on(client) as runner:
        scale(cluster, 0)
        late = cluster.sync(join)
        with pytest.raises(InputError, match=f"NumPy 2.*the worker {late.address} has 1.26;"):
            results(runner, lambda item: (tmp_path / "ran").touch(), 3)
        cluster.sync(late.close)
    assert not list(tmp_path.iterdir())


def test_a_worker_with_another_minor_version_only_gets_a_notice(cluster, client, caplog):
    scale(cluster, 1)
    (worker,) = cluster.workers.values()
    versions = worker.versions(packages=["numba"])
    versions["packages"]["numpy"] = "2.0.1"
    worker.handlers["versions"] = lambda **_: versions
    with runner_on(client) as runner:
        assert results(runner, abs, 2) == [0, 1]
    assert f"{worker.address} has 2.0; install the same" in caplog.text


def test_a_late_worker_must_see_the_source(cluster, client, tmp_path, monkeypatch):
    scale(cluster, 1)
    with runner_on(client) as runner:
        runner.require_access([tmp_path], tmp_path)
        scale(cluster, 0)
        monkeypatch.setattr(preflight, "exists", lambda place: False)
        scale(cluster, 1)
        with pytest.raises(InputError, match=f"cannot see {tmp_path}"):
            results(runner, abs, 1)


def test_a_worker_is_planned_for_by_the_limit_of_its_control_group(cluster, client, monkeypatch):
    monkeypatch.setattr("annforge.runtime.budget.memory_limits", lambda: [2**30])
    scale(cluster, 1)
    with runner_on(client) as runner:
        assert runner.budget.memory == 2**30


def fail_or_linger(folder, item):
    if item == 0:
        wait_until((folder / "began").exists)
        raise IsADirectoryError("the first task")
    (folder / "began").touch()
    time.sleep(0.7)
    (folder / "ended").touch()


def test_an_error_keeps_its_type_and_comes_after_the_running_tasks(cluster, client, tmp_path):
    scale(cluster, 1)
    with runner_on(client) as runner:
        with pytest.raises(IsADirectoryError, match="the first task"):
            results(runner, partial(fail_or_linger, tmp_path), 2)
        assert (tmp_path / "ended").exists()
        assert results(runner, abs, 2) == [0, 1]


@pytest.mark.parametrize(
    ("kind", "tries"), [(OSError, 3), (DamagedScratchError, 1), (UnreachableError, 1)]
)
def test_only_a_task_that_may_do_better_is_tried_again(cluster, client, tmp_path, kind, tries):
    def fail(item):
        (tmp_path / str(len(list(tmp_path.iterdir())))).touch()
        raise kind("no luck")

    scale(cluster, 1)
    with runner_on(client) as runner, pytest.raises(kind, match="no luck"):
        results(runner, fail, 1)
    assert len(list(tmp_path.iterdir())) == tries


def be_preempted(folder, times, item):
    """To the scheduler, the worker is gone in mid-task."""
    if (count := len(list(folder.iterdir()))) < times:
        (folder / str(count)).touch()
        worker = get_worker()
        worker.loop.add_callback(worker.batched_stream.abort)
        wait_until(lambda: worker.status != Status.running)
    return count


@pytest.mark.parametrize(("allowed", "times"), [(3, 4), (0, 3)])
def test_preemptions_are_not_called_lack_of_memory(cluster, client, tmp_path, allowed, times):
    cluster.scheduler.allowed_failures = allowed
    scale(cluster, times + 1)
    with runner_on(client) as runner:
        trial = partial(results, runner, partial(be_preempted, tmp_path, times), 1)
        if allowed:
            assert trial() == [4]
        else:
            with pytest.raises(ChildProcessError, match=r"has lost 3 workers.* preempted"):
                trial()


def test_a_worker_that_dask_stops_for_its_memory_is():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, memory_limit="400MB", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        runner_on(client) as runner,
        pytest.raises(MemoryError, match="lower `shard_rows`"),
    ):
        results(runner, lambda _: (b"x" * 400_000_000, time.sleep(60)), 1)


@pytest.mark.parametrize(
    ("number", "message"),
    [(signal.SIGKILL, "has stopped, or cannot be reached"), (signal.SIGSTOP, "does not answer")],
)
def test_a_scheduler_that_is_lost_in_mid_job(tmp_path, number, message, monkeypatch):
    monkeypatch.setattr("annforge.runtime.scheduler._CONNECT_SECONDS", 2)
    monkeypatch.setattr("annforge.runtime.cluster_file._CLOSE_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    with ExitStack() as stack:
        scheduler = stack.enter_context(running(*dask_command("scheduler"), "--host", address))
        command = *dask_command("worker"), address, "--host", "127.0.0.1", "--no-nanny"
        stack.enter_context(running(*command))
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)

        def lose(stage, done, total):
            if stage == "read" and not done:
                os.kill(scheduler.pid, number)

        where = {"cluster": address, "worker_timeout": 1.5}
        with pytest.raises(OSError, match=f"the scheduler at {address} {message}"):
            annforge.build(BASE, tmp_path / "index", FlatParams(), progress=lose, **where)
