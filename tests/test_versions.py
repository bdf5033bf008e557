"""Guards, rollbacks, builds that share a pointer, and what a night leaves to be read."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import annforge
from annforge.storage import history
from tests.nights import BASE, JOB, a_reader_sees_whole_versions, night, rows_served

ONE = """
kind = "ivf-flat"
source = "today.npy"
index = "index"
n_lists = 8
overwrite = true
min_recall = 0.9
publish.path = "served"
publish.formats = ["faiss"]
"""
pytestmark = pytest.mark.usefixtures("cli")  # for its folder


def states():
    return {each["version"]: each["state"] for each in annforge.versions("served")["versions"]}


def test_a_reader_never_fails_and_never_sees_two_versions():
    a_reader_sees_whole_versions("served")


def test_one_failed_gate_holds_back_all_the_builds():
    night(300)
    with pytest.raises(annforge.LowRecallError, match=r"raise evaluate\.n_probes"):
        night(400, job=JOB.replace("n_lists = 8", "n_lists = 40\nevaluate.n_probes = 1"))
    assert rows_served("served") == {300} and states() == {1: "current"}
    runs = annforge.versions("served")["history"]
    assert [run["outcome"] for run in runs] == ["published", "published", "failed", "failed"]
    with pytest.raises(annforge.InputError, match="two builds would publish as 'lists'"):
        night(400, job=JOB.replace('"exact"', '"other/lists"'))
    with pytest.raises(annforge.InputError, match="cannot name a build's folder"):
        night(400, job=JOB + 'publish.name = "../out"')


def test_a_rollback_holds_until_the_inputs_change(cli):
    for rows in (300, 400, 500):
        night(rows, job=ONE)
    assert cli("rollback served").out.startswith("Version 2 is current, in place of 3")
    again = cli("run job.toml")
    assert again.status == 0 and "version 3 was rolled back" in again.err
    assert "Built" not in again.out and "It is still version 2" in again.out
    assert night(500, job=ONE)["outcome"] == "held back"  # the same rows in a newer file
    assert os.readlink("served/current") == "versions/000002"
    assert states() == {1: "earlier", 2: "current", 3: "rolled back"}
    assert night(600, job=ONE)["version"] == 4
    assert states() == {2: "earlier", 3: "rolled back", 4: "current"}
    assert annforge.rollback("served")["version"] == 2  # not the one that was found bad
    assert annforge.rollback("served", to=4)["from"] == 2
    assert night(600, job=ONE)["outcome"] == "unchanged"
    assert cli("verify served").status == 0


def test_a_rollback_is_refused_with_a_remedy(cli):
    assert "nothing is published" in cli("rollback served").err
    night(300, job=ONE)
    assert "no earlier version" in cli("rollback served").err
    night(400, job=ONE)
    assert "no version 7; choose one of 1, 2 with --to" in cli("rollback served --to 7").err
    file = Path("served/versions/000001/faiss/index.faiss")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    ran = cli("rollback served")
    assert ran.status == 2 and "fails its checksum" in ran.err and states()[2] == "current"
    assert cli("verify served").status == 1 and cli("verify served/current").status == 0


def test_info_and_verify_take_all_that_is_published(cli):
    night(300)
    for path, what in (
        ("served", "published folder"),
        ("served/current", "version"),
        ("served/versions/000001/lists/faiss", "export"),
        ("served/current/lists/index", "index"),
    ):
        assert f"The {what} " in cli(f"verify {path}").out and annforge.verify(path)["ok"]
        assert annforge.info(path).get("what", "index") == what and "300" in cli(f"info {path}").out
    assert re.search(
        r"lists/faiss: recall@10 0\.9\d+ in Faiss, with nprobe", cli("versions served").out
    )
    os.remove("served/current")  # as in a copy that keeps no links
    assert annforge.info("served/current/exact/faiss")["rows"] == 300
    assert "is not a link" in cli("verify served").out


@pytest.mark.parametrize(
    ("guard", "rows", "bad", "told"),
    [
        ("min_rows = 900", 905, 10, "it has 895 rows, which is below min_rows 900"),
        ("max_shrink = 0.2", 799, 0, "20.1% fewer than the 1,000 of version 1"),
        ("max_bad_share = 0.01", 1000, 11, "11 of 1,000 rows are bad"),
    ],
)
def test_a_guard_stops_the_job_before_it_builds(cli, guard, rows, bad, told):
    night(1000, job=f'{ONE}on_bad_row = "skip"\npublish.{guard}')
    today = BASE[:rows].copy()
    today[:bad] = np.nan
    np.save("today.npy", today)
    ran = cli("run job.toml --json")
    assert ran.status == 2 and told in ran.err and json.loads(ran.out)["error"]["kind"] == "guard"
    assert len(annforge.open("index")) == 1000 and states() == {1: "current"}
    assert told in cli("info served").out
    today = BASE[: rows + (1 if not bad else 0)].copy()  # and now it is just within the limit
    today[: {10: 5, 11: 10, 0: 0}[bad]] = np.nan
    np.save("today.npy", today)
    assert cli("run job.toml").status == 0 and states()[2] == "current"


def test_the_history_tells_what_happened(cli, monkeypatch):
    monkeypatch.setattr(history, "MOST_RUNS", 4)
    night(200, job=ONE)
    night(300, job=ONE)
    annforge.run("job.toml")
    with pytest.raises(annforge.LowRecallError):
        night(400, job=ONE.replace("= 8", "= 40\nevaluate.n_probes = 1"))
    os.remove("today.npy")
    assert cli("run job.toml").status == 2
    runs = annforge.info("index", history=True)["history"]
    assert runs == annforge.versions("served")["history"]
    assert [run["outcome"] for run in runs] == ["published", "unchanged", "failed", "failed"]
    assert runs[0]["rows"] == 300 and runs[0]["exports"]["faiss"]["recall"] >= 0.9
    assert runs[2]["error"]["kind"] == "low_recall" and runs[2]["stage"].startswith("search")
    assert "today.npy" in runs[3]["error"]["message"] and "today.npy" in cli("info index").out


def test_a_killed_run_is_in_the_history():
    night(300, job=ONE)
    np.save("today.npy", BASE)
    script = (
        "import annforge, os; annforge.run('job.toml', progress=lambda *_: os.kill(os.getpid(), 9))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    last = annforge.versions("served")["history"][-1]
    assert (last["outcome"], last["stage"]) == ("unfinished", "read") and "ended" not in last


@pytest.mark.parametrize(
    ("error", "status", "kind", "retry"),
    [
        (annforge.errors.BusyError("another job"), 2, "busy", True),
        (annforge.DamagedIndexError("lost"), 2, "damaged", False),
        (OSError("the disk is full"), 1, "storage", True),
        (ConnectionError("no scheduler"), 1, "cluster", True),
        (MemoryError(), 1, "memory", False),
        (KeyboardInterrupt(), 1, "stopped", True),
    ],
)
def test_json_tells_of_a_failure(cli, monkeypatch, error, status, kind, retry):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("annforge.api.run", fail)
    ran = cli("run job.toml --json")
    told = json.loads(ran.out)
    assert ran.status == told["status"] == status and told["error"].pop("message")
    assert told == {"ok": False, "status": status, "error": {"kind": kind, "retry": retry}}
    assert json.loads(cli("run --json").out)["error"]["kind"] == "input"


def test_log_lines_carry_the_time_and_python_errors_name_arguments(cli):
    np.save("base.npy", BASE)
    lines = cli("build flat base.npy index").err.splitlines()
    assert lines and all(re.match(r"20\d\d-\d\d-\d\dT\d\d:\d\d:\d\dZ \w", line) for line in lines)
    assert "pass --overwrite" in cli("build flat base.npy index --seed 1").err
    with pytest.raises(annforge.InputError, match="pass `overwrite=True` to replace it"):
        annforge.build(BASE, "index", annforge.FlatParams())
    with pytest.raises(annforge.InputError, match="/--memory does not exist"):
        annforge.open("--memory")


def test_the_report_shows_what_is_served_beside_the_last_version():
    job = ONE + 'evaluate.report = "<b>.html"\n'
    night(300, job=job.replace('"index"', '"<i>"'))
    with pytest.raises(annforge.LowRecallError):
        night(
            400, job=job.replace('"index"', '"<i>"').replace("= 8", "= 40\nevaluate.n_probes = 1")
        )
    assert "Failed: recall@10 of at least 0.9" in (page := Path("<b>.html").read_text())
    assert "<i>" not in page
    run = night(400, job=job)["exports"]["faiss"]["evaluation"]
    page = Path("<b>.html").read_text()
    for text in (
        "Passed: recall@10",
        history.now()[:4],
        "faiss in Faiss",
        f"{run['recall']:.4f}",
        "Recall of version 1",
    ):
        assert text in page
    assert page.count('r="7"') == 4  # a ring for each setting: two searches, in two versions


def test_a_notebook_gets_bars_and_an_index_reads_well(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda bundle, raw: shown.append(bundle))
    display = SimpleNamespace(display=lambda bundle, raw, display_id: handle)
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell, display=display)
    )
    index = annforge.build(BASE, "index", annforge.IvfFlatParams(n_lists=8), min_recall=0.9)
    assert '<progress value="1" max="1">' in shown[-1]["text/html"]
    assert len(index) == 1200
    assert re.match(
        r"<ivf-flat index of 1,200 x 32 float32 \(l2, .*B, n_probes=\d\) at /", repr(index)
    )
    shown.clear()
    empty = annforge.IvfFlatParams(add_data_on_build=False)
    assert annforge.build(BASE, "empty", empty, progress=lambda *_: None) and not shown
