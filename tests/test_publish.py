"""The scheduled rebuild in workflows/: it publishes only what passes, and keeps a few versions."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import annforge
from tests.support import ROOT, embeddings

BASE = embeddings(1200)[0]
JOB = """
kind = "ivf-sq"
source = "today.npy"
index = "index"
extend = true
n_lists = 10
min_recall = 0.9
publish = { path = "served", formats = ["faiss"], keep_index = true, keep = 2 }
"""


def test_nightly_extends_switch_current_and_keep_the_last_two(cli):
    for night, rows in enumerate(np.split(BASE, 4), 1):
        Path("job.toml").write_text(JOB.replace("today", f"night-{night}"))
        np.save(f"night-{night}.npy", rows)
        assert cli("run job.toml").status == cli("run job.toml").status == 0
        assert os.readlink("served/current") == f"versions/00000{night}"
        assert annforge.info("served/current/index")["rows"] == 300 * night
    assert sorted(os.listdir("served/versions")) == ["000003", "000004"]
    assert (
        cli("verify served/current/index").status == cli("verify served/current/faiss").status == 0
    )
    Path("job.toml").write_text(JOB.replace("today", "night-1").replace("= 10", "= 11"))
    assert "was built with n_lists = 10, not 11" in cli("run job.toml").err


def test_a_failed_gate_leaves_current_as_it_was(cli):
    np.save("today.npy", BASE)
    Path("job.toml").write_text(job := JOB.replace("extend", "overwrite"))
    cli("run job.toml")
    before = Path("served/current.json").read_bytes()
    Path("job.toml").write_text(job.replace("= 10", "= 100\nevaluate.n_probes = 1"))
    ran = cli("run job.toml")
    assert ran.status == 1 and "below min_recall 0.9" in ran.err
    assert Path("served/current.json").read_bytes() == before
    assert os.listdir("served/versions") == ["000001"]
    with pytest.raises(annforge.LowRecallError):
        annforge.run("job.toml")


def test_the_cron_line(tmp_path):
    folder = shutil.copytree(
        ROOT / "workflows", tmp_path / "flows", ignore=shutil.ignore_patterns("out")
    )
    *_, entry = (folder / "crontab").read_text().splitlines()
    names = {
        "ANNFORGE": Path(sys.executable).with_name("annforge"),
        "ANNFORGE_JOB": folder / "nightly.toml",
    }
    subprocess.run(
        ["sh", "-c", entry.split(None, 5)[5]], env=os.environ | names, check=True, timeout=200
    )
    assert (
        json.loads((folder / "out/published/current.json").read_text())["evaluation"]["recall"]
        > 0.9
    )
