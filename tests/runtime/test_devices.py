"""With no GPU; and cluster files."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

from annforge.runtime.cluster import read_cluster_file
from tests.support import ROOT, embeddings

CONFIGS = ROOT / "cluster_configs"


@pytest.fixture(autouse=True)
def vectors(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    np.save("base.npy", embeddings(300)[0])


@pytest.mark.parametrize(
    "line",
    [
        "build flat base.npy new --device cuda",
        "build flat base.npy new --device cuda --workers 2",
        f"build flat base.npy new --cluster {CONFIGS}/local-gpus.toml",
        "export index diskann new --device cuda",
        "search index base.npy --out new --device cuda",
        "evaluate index --device cuda",
        "doctor --device cuda",
    ],
)
def test_cuda_is_refused_with_what_to_install(cli, line):
    cli("build vamana base.npy index")
    ran = cli(line)
    assert ran.status == 2
    assert "CuPy is not installed" in ran.err and "cuda13" in ran.err
    assert sorted(os.listdir()) == ["base.npy", "index"]


def test_auto_says_why_it_uses_the_cpu(cli):
    assert "running on the CPU: CuPy is not installed" in cli("build flat base.npy a").err
    assert "running on" not in cli("build flat base.npy b --device cpu").err


def test_a_job_finds_its_cluster_file_beside_it(cli, monkeypatch):
    Path("jobs").mkdir()
    Path("jobs/cpus.toml").write_text((CONFIGS / "local-cpus.toml").read_text())
    Path("jobs/job.toml").write_text(
        'cluster = "cpus.toml"\nmemory = "1GB"\nkind = "flat"\nsource = "../base.npy"\nindex = "i"'
    )
    budgets = set()
    monkeypatch.setattr("annforge.runtime.budget.Budget.require_fit", lambda b, _: budgets.add(b))
    assert cli("run jobs/job.toml").status == 0
    assert {(budget.workers, budget.memory) for budget in budgets} == {(2, 10**9)}


@pytest.mark.parametrize("file", sorted(CONFIGS.glob("*.toml")), ids=lambda file: file.name)
def test_the_examples_name_every_option(file):
    lines = file.read_text().splitlines()
    Path("all.toml").write_text("\n".join(x.lstrip("# ") for x in lines if " = " in x))
    described = read_cluster_file("all.toml")
    assert described.model_fields_set == set(type(described).model_fields)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("workers = 2", "", "it has no type; add one of: local-cpus"),
        ("type = 'local-gpu'", "", "did you mean 'local-gpus'"),
        ("type = 'local-cpus'\nworker = 2", "", "did you mean 'workers'"),
        ("type = 'local-cpus'\nmemory = 'lots'", "", "give a size such as"),
        ("type = 'local-gpus'\nenable_nvlink = true", "", "set protocol = 'ucx'"),
        ("type = 'local-cpus'", "--device cuda", "starts cpu workers"),
    ],
)
def test_a_bad_cluster_file(cli, text, flags, message):
    Path("cluster.toml").write_text(text)
    ran = cli(f"build flat base.npy index --cluster cluster.toml {flags}")
    assert ran.status == 2 and message in ran.err
