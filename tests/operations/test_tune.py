"""Settings for a recall target, and the page that shows the result."""

import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge.runtime.budget import parse_size
from benchmarks.measure import Judge
from benchmarks.serving import held
from tests.support import PARAMS, embeddings, good_params, recall, threshold

BASE, QUERIES = embeddings(8000, queries=400)


@threshold
@pytest.mark.parametrize("kind", [kind for kind in (*PARAMS, "auto") if kind != "nn-descent"])
def test_the_job_meets_its_target_on_other_queries(cli, kind, build_seed):
    order = np.random.default_rng(build_seed).permutation(len(BASE))  # as tune takes no seed
    np.save(source := 'my "rows" \U0001f600.npy', base := BASE[order])
    assert cli(f"tune {kind} --recall 0.95 --out job.toml", source).status == 0
    assert cli("run job.toml").status == 0
    assert recall(annforge.open("job-index"), base, QUERIES) >= 0.925  # sampling error is 0.005


@threshold
def test_a_size_limit_decides_the_kind(cli):
    np.save("base.npy", BASE)
    chosen = json.loads(
        cli("tune auto base.npy --max-size 250kB --recall 0.9 --out job.toml --json").out
    )
    assert chosen["kind"] == "ivf-pq" and "at most 250kB" in chosen["reason"]
    assert annforge.run("job.toml")["builds"][0]["bytes"] < 300_000
    assert "raise --max-size" in cli("tune auto base.npy --max-size 1kB --out job.toml").err
    assert "did not write" in cli("tune flat base.npy --out base.npy").err


@pytest.mark.parametrize(
    ("flags", "format"),
    [
        ("auto --serve-memory 800kB --engine faiss", "faiss"),
        ("vamana --serve-memory 2.2MB --engine diskann", "diskann-ssd"),
    ],
)
def test_the_job_for_a_server_fits_its_memory_with_its_ids(
    request, cli, monkeypatch, flags, format
):
    request.getfixturevalue(format.partition("-")[0])
    monkeypatch.setattr("annforge.operations.tune.server_trials._FEWEST_ROWS", 2000)
    monkeypatch.setattr("annforge.operations.tune.server_trials._SAMPLE_VALUES", 1)
    monkeypatch.setattr("annforge.operations.tune.for_server._MOST_TRIALS", 3)
    (
        np.save("base.npy", BASE),
        np.save("ids.npy", ["x" * 200, *(f"id {n:020}" for n in range(1, 8000))]),
    )
    chosen = json.loads(cli(f"tune {flags} base.npy --ids ids.npy --out job.toml --json").out)
    assert chosen["export"]["format"] == format and "queries/s" in Path("job.toml").read_text()
    assert cli("run job.toml").status == 0
    folder, best = Path(f"job-{format}"), chosen["candidates"][0]
    setting = next(iter(annforge.info(folder)["search"].values()))
    ram, (found,), _ = held(Judge(BASE, QUERIES), format, folder, setting)
    ram += sum(file.stat().st_size for file in folder.glob("id*"))
    assert found >= 0.935 and ram < 1.1 * best["serve_memory_bytes"]
    assert best["serve_memory_bytes"] <= parse_size(flags.split()[2])


def test_tune_says_when_nothing_can_and_plan_compares_the_kinds(cli):
    np.save("base.npy", BASE[:3000])
    for limit, verdict in {"100kB": "be served", "150kB": "serve recall 0.95"}.items():
        ran = cli(f"tune ivf-rabitq base.npy --serve-memory {limit} --out job.toml")
        assert ran.status == 2 and f"nothing can {verdict} in {limit}" in ran.err
    assert not Path("job.toml").exists()
    line = "plan auto --shape 100000000,768 --ids int64 --memory 64GB --trial false"
    kinds = json.loads(cli(f"{line} --json").out)["kinds"]
    ram = {
        (k["kind"], e["format"]): e["serve_memory_bytes"] / 1e8 for k in kinds for e in k["exports"]
    }
    assert {kind for kind, _ in ram} == PARAMS.keys() - {"nn-descent"}
    assert ram["vamana", "diskann-ssd"] == pytest.approx(192 + 8, abs=1)
    assert ram["ivf-flat", "faiss"] == pytest.approx(3072 + 8, abs=2)
    assert "vamana as diskann-ssd" in cli(f"{line} --export diskann-ssd").out


@threshold
def test_min_recall_becomes_the_default_of_the_index_and_its_export(build, tmp_path, faiss):
    probes, judge = [], Judge(BASE, QUERIES)
    for target in (0.7, 0.99):
        exports = {"faiss": tmp_path / str(target)}
        index = build(BASE, annforge.IvfFlatParams(n_lists=400), min_recall=target, exports=exports)
        probes.append(index.info()["search"]["n_probes"])
        found = judge.recall(index.search(QUERIES).ids)
        assert target - 0.015 <= found <= target + 0.1
        assert judge.recall(faiss(QUERIES, exports["faiss"])["ids"][0]) == pytest.approx(
            found, abs=0.002
        )
    assert probes[0] < probes[1]
    with pytest.raises(annforge.LowRecallError):
        build(BASE, good_params("ivf-pq", pq_dim=2), min_recall=0.9)


@threshold
def test_a_ground_truth_file_stands_in_for_exact_search(build, tmp_path):
    index, truth = build(BASE, good_params("ivf-flat")), Judge(BASE, QUERIES).truth.astype("<i4")
    np.column_stack([np.full(400, 10, "<i4"), truth]).tofile(file := tmp_path / "truth.ivecs")
    exact, given = (
        index.evaluate(QUERIES, n_probes=1, ground_truth=each)["recall"] for each in (None, file)
    )
    assert given == exact < 0.95
    with pytest.raises(annforge.InputError, match="11 or more ids"):
        index.evaluate(QUERIES, 11, ground_truth=file)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags += [tag, *dict(attributes)]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", PARAMS)
def test_the_report_stands_alone_and_keeps_html_as_text(cli, kind):
    base, hostile = BASE[:1500].copy(), "<img src=x onerror=alert(1)>&amp;"
    base[3] = np.nan
    np.save(f"{hostile}.npy", base)
    annforge.build(f"{hostile}.npy", hostile, good_params(kind), on_bad_row="skip")
    for _ in range(2):
        assert cli("evaluate --report report.html", hostile).status == 0
    page = Page("report.html")
    assert page.text.count(hostile) == 3  # the title, the path and the notice
    assert not {"img", "script", "link", "src", "href"} & set(page.tags)
    assert page.tags.count("svg") == (3 if kind in ("flat", "nn-descent") else 5)
