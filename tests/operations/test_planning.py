"""`plan` describes the whole job, from flags or from a job file, and warns of poor settings."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge import InputError, ScannParams
from tests.failures import BASE
from tests.support import PARAMS

JOB = """
source = "base.npy"
cluster = "cluster.toml"

[[build]]
kind = "scann"
index = "index"
n_leaves = 20
min_recall = 0.9
export.scann = "served"

[[build]]
kind = "flat"
index = "s3://bucket/flat"
evaluate.k = 5
publish = { path = "versions", formats = ["faiss"], keep_index = true }
"""
SLURM = 'type = "slurm"\nworkers = 3\ncores = 5\nmemory = "7GB"\n'


def planned(params, rows, **options):
    return annforge.plan(None, params, shape=(rows, 128), **{"trial": False, **options})


def test_a_job_file_is_planned_as_its_flags_would_be(cli):
    np.save("base.npy", BASE)
    Path("job.toml").write_text(JOB)
    Path("cluster.toml").write_text(SLURM)
    scann, flat = json.loads(cli("plan job.toml --trial false --json").out)["builds"]
    flags = "--min-recall 0.9 --export scann --workers 3 --threads 5 --memory 7GB --trial false"
    assert scann == json.loads(cli(f"plan scann base.npy --n-leaves 20 {flags} --json").out)
    steps = dict.fromkeys(stage["step"] for stage in flat["stages"])
    assert list(steps) == ["build", "gate", "faiss", "publish"]
    assert flat["stages"][-1]["read_bytes"] >= BASE.nbytes + flat["exports"][0]["bytes"]
    assert {file.name for file in Path().iterdir()} == {"base.npy", "job.toml", "cluster.toml"}

    Path("base.npy").unlink()
    larger = annforge.plan("job.toml", shape=(10**6, 64), workers=9, trial=False)["builds"][0]
    assert (larger["rows"], larger["workers"], larger["worker_memory"]) == (10**6, 9, 7 * 10**9)
    assert cli("plan job.toml --shape 5000,64 --trial false").out.count("host peak") == 2


@pytest.mark.parametrize(
    ("cluster", "flags"),
    [
        (f"{SLURM}gpu = true", "`gpu_memory`"),
        (
            'type = "scheduler"\naddress = "tcp://127.0.0.1:9"\nmemory = "1GB"',
            "`workers` and `threads`",
        ),
    ],
)
def test_what_a_cluster_file_does_not_say_must_be_given(tmp_path, cluster, flags):
    (file := tmp_path / "cluster.toml").write_text(cluster)
    with pytest.raises(InputError, match=f"add {flags}$"):
        planned(ScannParams(), 10**6, cluster=file)


def test_an_array_needs_its_params():
    with pytest.raises(InputError, match="a source and its params"):
        annforge.plan(BASE)


@pytest.mark.parametrize(
    ("rows", "settings", "warning"),
    [
        (500_000_000, {}, "too few for 500,000,000 rows.*raise --n-leaves to about 22000"),
        (500_000_000, {"n_leaves": 22_000}, "raise --kmeans-n-rows-train to about 2200000"),
        (
            10**6,
            {"n_leaves": 20_000, "kmeans_n_rows_train": 10**6},
            "lower --n-leaves to about 1000",
        ),
    ],
)
def test_settings_that_do_not_suit_the_size(rows, settings, warning):
    (found,) = planned(ScannParams(**settings), rows, memory="60GB")["warnings"]
    assert re.search(warning, found)


def test_shards_that_are_too_small():
    (found,) = planned(annforge.VamanaParams(), 10**6, shard_rows=20_000)["warnings"]
    assert "raise --shard-rows" in found
    assert not planned(annforge.VamanaParams(), 10**6, memory="8GB")["warnings"]


BILLION = {"dtype": "uint8", "workers": 64, "threads": 16, "memory": "64GB", "object_storage": True}
LARGE_JOBS = {  # parameters, an export, and the most requests of the build
    "vamana": ({}, "diskann-ssd", 300_000),
    "cagra": ({}, "hnswlib", 550_000),
    "nn-descent": ({}, "knn", 730_000),
    "ivf-flat": ({"n_lists": 32_768}, "faiss", 10**6),
    "ivf-rabitq": ({"n_lists": 32_768, "bits_per_dim": 4}, "faiss", 10**6),
    "ivf-sq": ({"n_lists": 32_768}, "faiss", 10**6),
    "ivf-pq": ({"n_lists": 32_768}, "faiss", 300_000),
    "scann": (
        {"n_leaves": 32_000, "kmeans_n_rows_train": 3_200_000, "partitioning_eta": 2},
        "scann",
        520_000,
    ),
}


@pytest.mark.parametrize("ids", [None, "text"])
@pytest.mark.parametrize("kind", LARGE_JOBS)
def test_a_billion_rows_have_no_long_task_and_few_requests(kind, ids):
    settings, export, most_requests = LARGE_JOBS[kind]
    job = {"exports": [export], "min_recall": 0.9, "ids": ids}
    plan = planned(PARAMS[kind](**settings), 10**9, **BILLION, **job)
    assert not plan["refusal"] and not plan["warnings"]
    assert plan["longest_task"]["share"] <= 1 / 64
    build = [stage for stage in plan["stages"] if stage["step"] == "build"]
    assert sum(stage["requests"] for stage in build) <= most_requests + 500_000 * bool(ids)
    if kind == "vamana" and not ids:
        moved = sum(stage["read_bytes"] + stage["written_bytes"] for stage in build)
        assert moved <= 20 * plan["source_bytes"] and plan["requests"] <= 6_500_000
