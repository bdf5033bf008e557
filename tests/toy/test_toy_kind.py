"""A new kind needs one module and one line in the registry, and then every verb serves it."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import annforge
import annforge.cli.verbs  # now, so that the flags of `search` never include the toy's
from annforge.indexes import KINDS, Registered
from annforge.storage.arrays import NewArrays
from annforge.storage.checksums import as_hex
from annforge.storage.index import open_index
from annforge.storage.receipts import extents_of, with_receipt
from tests.support import METRICS, ROOT, embeddings, recall, stored
from tests.toy.sketch import SketchParams

REGISTRY_LINE = {"sketch": Registered("tests.toy.sketch", "Random projections, re-ranked.")}
BASE, QUERIES = embeddings(2000)
IDS = {"rows": None, "integers": 7 * np.arange(2000), "strings": np.arange(2000).astype(str)}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(KINDS, "sketch", REGISTRY_LINE["sketch"])


def ids_of(form, rows):
    return {} if IDS[form] is None else {"ids": IDS[form][rows]}


def assert_holds_all_rows(index, form):
    expected = np.arange(len(BASE)) if IDS[form] is None else IDS[form]
    np.testing.assert_array_equal(index.search(BASE, 1).ids[:, 0], expected)
    assert annforge.verify(index)["problems"] == []


@pytest.mark.parametrize("metric", METRICS)
def test_build_and_search(build, metric):
    index = build(BASE, SketchParams(metric=metric), shard_rows=300)
    assert recall(index, BASE, QUERIES, shortlist=10) < 0.8
    assert recall(index, BASE, QUERIES, shortlist=2000) == 1
    assert (index.search(QUERIES, 5, filter=np.arange(2000) % 2 == 0).ids % 2 == 0).all()
    planned = annforge.plan(BASE, SketchParams(metric=metric))["index_bytes"]
    assert planned == 2000 * 4 * (32 + 8) == index.info()["bytes"] - 4 * 32 * 8


@pytest.mark.parametrize("form", IDS)
def test_extend(build, form):
    first = build(BASE[:1200], SketchParams(), shard_rows=500, **ids_of(form, slice(1200)))
    index = annforge.extend(first.path, BASE[1200:], **ids_of(form, slice(1200, None)))
    assert stored(index, "projection").shape == (32, 8)
    assert_holds_all_rows(index, form)


@pytest.mark.parametrize("form", IDS)
@pytest.mark.parametrize(("second_seed", "stage"), [(1, "copy rows"), (2, "train projection")])
def test_merge_copies_under_one_model_and_otherwise_rebuilds(
    build, tmp_path, form, second_seed, stage
):
    halves = [
        build(BASE[rows], SketchParams(), seed=seed, shard_rows=450, **ids_of(form, rows))
        for seed, rows in ((1, slice(1200)), (second_seed, slice(1200, None)))
    ]
    merged = annforge.merge(tmp_path / "merged", halves)
    assert merged.info()["seconds"].keys() & {"copy rows", "train projection"} == {stage}
    np.testing.assert_array_equal(stored(merged, "originals"), BASE)
    assert_holds_all_rows(merged, form)


@pytest.mark.parametrize(
    ("column", "problem"),
    [("sketches", "row 1501 has the wrong sketch"), ("ids", "the id 10500 is there twice")],
)
def test_verify_runs_its_check_and_the_shared_one(build, cli, column, problem):
    index = open_index(build(BASE, SketchParams(), ids=IDS["integers"], shard_rows=600).path)
    assert cli("verify", index.path).status == 0
    (segment,), values = index.segments[column], index.arrays.read(column)
    values[1501] = values[1500]
    arrays = NewArrays(segment.folder.parent, index.manifest.blocks)
    receipt = with_receipt(lambda: arrays.write(column, 0, values), sync=False)
    checksums = as_hex([extents[0].checksum for extents in extents_of([receipt]).values()])
    segments = {**index.segments, column: (replace(segment, checksums=checksums),)}
    replace(index, segments=segments).commit()
    ran = cli("verify --json", index.path)
    assert ran.status == 1 and json.loads(ran.out)["problems"] == [problem]


def test_min_recall_stores_its_search_setting_and_the_report_shows_it(cli):
    np.save("base.npy", BASE)
    ran = cli("build sketch base.npy index --sketch-dim 12 --min-recall 0.95")
    index = annforge.open("index")
    shortlist = index.info()["search"]["shortlist"]
    assert f"with shortlist {shortlist}" in ran.out and 10 < shortlist < 500
    assert 0.92 < recall(index, BASE, QUERIES) < 0.99
    assert cli("evaluate index --report report.html").status == 0
    page = Path("report.html").read_text()
    assert "by shortlist" in page and "Rows, by their largest component" in page


def test_tune_tries_its_grid_and_writes_a_job_that_runs(cli):
    np.save("base.npy", BASE)
    tuned = json.loads(cli("tune sketch base.npy --recall 0.9 --out job.toml --json").out)
    assert [each.partition(":")[0] for each in tuned["tried"]] == [
        "sketch (sketch_dim 16)",
        "sketch (sketch_dim 8)",
    ]
    assert cli("run job.toml").status == 0
    index = annforge.open("job-index")
    assert index.info()["params"]["sketch_dim"] == tuned["params"]["sketch_dim"]
    assert recall(index, BASE, QUERIES) > 0.87


def test_its_search_setting_is_a_flag(build):
    """In a new process, since the flags of `evaluate` are made as the command line is imported."""
    index = build(BASE, SketchParams())
    code = (
        f"from annforge.indexes import KINDS, Registered; KINDS |= {REGISTRY_LINE}\n"
        "from annforge.cli import main; main()"
    )
    line = [sys.executable, "-c", code, "evaluate", index.path, "--shortlist", "11", "--json"]
    ran = subprocess.run(line, cwd=ROOT, capture_output=True, check=True)
    assert json.loads(ran.stdout)["recall"] == index.evaluate(shortlist=11)["recall"] < 0.8
