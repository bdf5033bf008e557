"""Running a job again continues it, and never mixes in other work."""

import errno
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge.storage.journal import Journal
from tests import failures
from tests.cluster.components import running
from tests.failures import BASE, Saboteur
from tests.support import PARAMS, ROOT, contents, digest, entries, good_params, stored


@pytest.mark.parametrize("kind", PARAMS)
def test_the_whole_job_is_killed_in_each_stage(tmp_path, kind):
    gated = kind in ("ivf-sq", "vamana")
    command = [sys.executable, "-m", "tests.failures", tmp_path, kind, *["gated"] * gated]
    found = json.loads(subprocess.check_output(command, cwd=ROOT, timeout=300))
    assert found["same"] and found["readable"] and found["most runs"] == 1
    assert found["kills"] == found["stages"] and len(found["kills"]) >= 4
    assert gated == ({"find bad rows", "ground truth", "merge top-k"} < set(found["kills"]))
    assert set(entries(tmp_path / "rough/index")) == {
        "zarr.json",
        "annforge-2",
    }


@pytest.mark.parametrize("kind", PARAMS)
def test_the_disk_fills_in_each_stage(tmp_path, monkeypatch, kind):
    expected, stages = failures.undisturbed(tmp_path / "calm", kind)
    older = failures.with_older_index(tmp_path / "rough")
    struck = []
    full = []
    replace = Path.replace
    logged, most_runs = failures.log_finished_tasks(tmp_path / "log")
    monkeypatch.setattr(Journal, "once", logged)

    def failing(partial, target):
        if full:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(partial, target)

    monkeypatch.setattr(Path, "replace", failing)
    for _ in range(len(stages) + 1):
        try:
            failures.build_in(tmp_path / "rough", kind, progress=Saboteur(struck, full.append))
        except OSError as error:
            assert error.errno == errno.ENOSPC
        full.clear()
        assert failures.still_answers(tmp_path / "rough", older)
    assert set(struck) == stages and most_runs() == 1
    assert failures.result_in(tmp_path / "rough") == expected


def interrupted(stage, action):
    def stop(name, done, total):
        if name == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        action(progress=stop)


@pytest.mark.parametrize("change", ["rows", "parameter", "seed"])
def test_old_work_is_never_mixed_with_a_changed_job(build, tmp_path, change):
    source = tmp_path / "base.npy"
    path = tmp_path / "index"
    rows = BASE.copy()
    params = {}
    seed = 0
    np.save(source, rows)
    interrupted("merge", lambda **p: annforge.build(source, path, good_params("ivf-sq"), **p))
    if change == "rows":
        rows[1200] = 3  # in the middle, and the file's size stays the same
        np.save(source, rows)
    params, seed = {"kmeans_n_iters": 2} if change == "parameter" else {}, int(change == "seed")
    again = annforge.build(source, path, good_params("ivf-sq", **params), seed=seed)
    fresh = build(rows, good_params("ivf-sq", **params), seed=seed)
    np.testing.assert_array_equal(stored(again, "list_codes"), stored(fresh, "list_codes"))
    assert len(entries(path)) == 2


def test_a_source_that_changes_meanwhile_is_refused(build, tmp_path):
    np.save(source := tmp_path / "base.npy", BASE)
    with pytest.raises(annforge.InputError, match="changed while it was read"):
        build(source, annforge.FlatParams(), progress=lambda *_: os.utime(source, (5, 5)))


def test_a_graph_extend_and_a_merge_continue_with_other_memory(build, tmp_path):
    calm, rough = (build(BASE[:2200], good_params("cagra")) for _ in range(2))
    interrupted("build subgraph", lambda **p: annforge.extend(rough, BASE[2200:], **p))
    told = []
    rough = annforge.extend(
        rough, BASE[2200:], memory="1GB", progress=lambda *each: told.append(each)
    )
    assert {stage for stage, done, total in told if done < total} == {"build subgraph"}
    assert contents(rough) == contents(annforge.extend(calm, BASE[2200:]))
    halves = [build(rows, good_params("ivf-flat")) for rows in np.split(BASE, 2)]
    interrupted("encode", lambda **p: annforge.merge(tmp_path / "a", halves, **p))
    assert contents(annforge.merge(tmp_path / "a", halves)) == contents(
        annforge.merge(tmp_path / "b", halves)
    )


def test_a_finished_job_does_nothing_unless_its_result_is_damaged(cli, tmp_path):
    np.save("base.npy", BASE), np.save("more.npy", BASE[:9] + 1)
    for line in ("build ivf-flat base.npy index --export faiss=out", "extend index more.npy"):
        cli(line)
        before, again = digest(tmp_path), cli(line)
        assert again.status == 0 and digest(tmp_path) == before
        assert set(re.findall("Z (.*): .* tasks", again.err)) == {"check files"}
    line = "build flat base.npy flat --overwrite --export faiss=served"
    cli(line)
    for file in ("served/index.faiss", "flat/annforge-1/vectors/c.0.0"):
        Path(file).write_bytes(Path(file).read_bytes()[:-1] + b"?")
        assert re.search("(read|write faiss): 1/1 tasks", cli(line).err)
        assert cli("verify flat").status == cli("verify served").status == 0


@pytest.mark.parametrize(
    ("send", "number", "where"),
    [
        (os.kill, signal.SIGINT, []),
        (os.kill, signal.SIGTERM, ["--workers", "1"]),
        (os.killpg, signal.SIGINT, ["--workers", "1"]),  # as a terminal does
        (os.killpg, signal.SIGINT, ["--cluster", ROOT / "cluster_configs/local-cpus.toml"]),
    ],
)
def test_a_signal_stops_the_job_cleanly(cli, tmp_path, send, number, where):
    np.save("base.npy", np.tile(BASE, (8, 1)) + np.random.default_rng(0).random((19_200, 1), "f4"))
    line = "build vamana base.npy index --shard-rows 2000"
    command = [sys.executable, "-m", "annforge", *line.split(), *where]
    with running(*command, stderr=subprocess.PIPE, text=True, process_group=0) as job:
        next(told for told in job.stderr if "Z assign" in told)
        assert "another job is writing" in cli(line).err
        send(job.pid, number)
        ending = job.stderr.read()  # which ends only once its workers have too
        assert job.wait(timeout=60) == 1
    assert "again to continue" in ending and "Traceback" not in ending
    assert "assign: 10/10 tasks were done earlier" in cli(line).err
    assert cli("verify index").status == 0
