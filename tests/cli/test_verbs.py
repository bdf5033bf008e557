import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import annforge
from annforge.cli import _VERBS
from benchmarks import peers
from benchmarks.measure import Judge
from tests.support import ROOT, embeddings

BASE, QUERIES = embeddings(2000)


def test_each_verb_in_turn(cli, tmp_path):
    np.save("base.npy", BASE), np.save("queries.npy", QUERIES)
    ran = cli(
        "build vamana base.npy index --graph-degree 24 --metric cosine --seed 3 --json "
        "--export diskann=a --export diskann-ssd=b --include-dataset false --pq-chunks 4"
    )
    built = json.loads(ran.out)
    assert (ran.status, built["params"]["graph_degree"], built["seed"]) == (0, 24, 3)
    assert [export["format"] for export in built["exports"]] == ["diskann", "diskann-ssd"]
    assert "build subgraph: 1/1 tasks" in ran.err
    assert not (tmp_path / "a/ann.data").exists()
    assert (tmp_path / "b/ann_pq_compressed.bin").stat().st_size == 8 + 4 * 2000

    assert "StaticMemoryIndex" in cli("export index diskann a").out
    assert (tmp_path / "a/ann.data").exists()
    for k in (3, 10):  # earlier results may be replaced
        assert cli(f"search index queries.npy -k {k} --out found.npz --search-width 10").status == 0
    recall = Judge(BASE, QUERIES, "cosine").recall(np.load("found.npz")["ids"])
    evaluated = cli("evaluate index --queries queries.npy --search-width 10 --json")
    assert json.loads(evaluated.out)["recall"] == pytest.approx(recall)
    assert 0.8 < recall < 1
    assert json.loads(cli("info index --json").out) == annforge.info("index")
    assert "graph_degree" in cli("info index").out


def test_a_yes_or_no_flag_needs_no_value_and_notices_go_to_stderr(cli):
    np.save("base.npy", BASE)
    ran = cli("build scann base.npy index --reordering-bf16 --pq-bits 4 --json")
    assert json.loads(ran.out)["statistics"]["reordering"] == "bfloat16"
    assert "notice: n_leaves shrinks to 200" in ran.err


def test_help_loads_nothing_heavy():
    script = (
        "import sys, annforge.cli\ntry: annforge.cli.main(['--help'])\nfinally: print(*sys.modules)"
    )
    words = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.split()
    assert {"build", "export", "search", "evaluate", "info", "run"} <= set(words)
    assert not {"numpy", "zarr", "dask", "pydantic"} & set(words)


def test_the_quickstart_and_the_lines_that_it_prints(cli, tmp_path, diskann, scann):
    folder = tmp_path / 'it\'s a "folder"'  # a path stays text in the lines to run
    shutil.copytree(ROOT / "workflows", folder, ignore=shutil.ignore_patterns("out"))
    assert sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) <= 3_000_000
    assert cli("run", folder / "quickstart.toml").out.count("recall@10: ") == 2
    builds = json.loads(cli("run --json", folder / "quickstart.toml").out)["builds"]
    query = np.zeros(784, np.uint8) + np.arange(784, dtype=np.uint8) % 100
    for built, engine in zip(builds, ("diskann", "scann"), strict=True):
        assert built["evaluation"]["recall"] >= 0.97
        (export,) = built["exports"]
        setup = f"import numpy\nquery = numpy.uint8({query.tolist()})"
        script = f"{setup}\n{export['how_to_open']}\nprint(ids[0])"
        output = subprocess.check_output([peers.interpreter(engine), "-c", script], timeout=120)
        assert int(output.split()[-1]) == annforge.search(built["path"], query).ids[0, 0]


@pytest.mark.parametrize("verb", _VERBS)
def test_each_verb_has_an_example(cli, verb):
    assert f"\n  annforge {verb} " in cli(f"{verb} --help").out
