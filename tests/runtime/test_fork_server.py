"""The command's own workers, which are forks of one server."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import annforge
from annforge.cli import _may_start_workers
from tests.cluster.components import running, wait_until
from tests.support import contents, embeddings

BASE = embeddings(6000)[0]
ANNFORGE = Path(sys.executable).with_name("annforge")
LINE = "build vamana base.npy index --shard-rows 500 --workers=2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("base.npy", BASE)


def forks_at_work(job):
    next(told for told in job.stderr if "Z train partition" in told)
    servers = psutil.Process(job.pid).children()
    return [fork for server in servers for fork in server.children()]


def test_a_lost_fork_is_replaced_and_nothing_comes_from_the_current_folder(build):
    Path("dask.py").write_text("raise SystemExit")
    with running(ANNFORGE, *LINE.split(), stderr=subprocess.PIPE, text=True) as job:
        victim, other = forks_at_work(job)
        server = victim.parent()
        victim.kill()
        wait_until(lambda: set(server.children()) - {victim, other})
        assert "Traceback" not in job.stderr.read()
        assert job.wait(timeout=60) == 0
    assert not server.is_running()
    on_threads = build(BASE, annforge.VamanaParams(), shard_rows=500)
    assert contents(annforge.open("index")) == contents(on_threads)


def test_no_process_outlives_a_killed_command():
    with running(ANNFORGE, *LINE.split(), stderr=subprocess.PIPE, text=True) as job:
        forks = forks_at_work(job)
        job.kill()
        job.stderr.read()  # which ends only once all that share it have
    assert len(forks) == 2


def test_workers_are_spawned_where_the_server_has_no_socket(tmp_path):
    (deep := tmp_path / ("long" * 30)).mkdir()
    line = [ANNFORGE, "build", "flat", "base.npy", "index", "--workers", "1"]
    subprocess.run(line, env=os.environ | {"TMPDIR": str(deep)}, check=True, timeout=120)
    assert annforge.open("index").info()["rows"] == len(BASE)


def test_a_lost_server_does_not_fail_the_command():
    with running(ANNFORGE, *LINE.split(), stderr=subprocess.PIPE, text=True) as job:
        forks_at_work(job)[0].parent().kill()
        job.stderr.read()
        assert job.wait(timeout=60) == 0


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (LINE, True),
        ("search index queries.npy --workers 2", True),
        ("build flat base.npy index", False),
        ("build flat base.npy index --worker-timeout 5", False),
        ("plan flat base.npy --workers 64", False),
        ("build flat --workers 2 --help", False),
        ("", False),
    ],
)
def test_the_server_starts_only_for_a_command_that_will_have_workers(line, expected):
    assert _may_start_workers(line.split()) == expected
