"""The recall that is printed for an export is the one that its engine serves."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import annforge
from benchmarks import hard, peers
from benchmarks.measure import Judge
from benchmarks.served import engine_ids
from tests.support import PARAMS, as_dtype, embeddings, good_params

BASE, QUERIES = embeddings(2000)
ENGINES = {"diskann-ssd": "diskann"}
CASES = [
    ("vamana", "diskann", "cosine", "tight clusters"),
    ("cagra", "diskann", "ip", "unlike queries"),
    ("vamana", "diskann-ssd", "l2", "huge dimensions"),
    ("vamana", "diskann-ssd", "ip", "outliers"),
    ("cagra", "diskann-ssd", "cosine", "unlike queries"),
    ("vamana", "hnswlib", "l2", "unlike queries"),
    ("cagra", "hnswlib", "ip", "offset"),
    ("vamana", "faiss", "cosine", "huge dimensions"),
    ("flat", "faiss", "l2", "offset"),
    ("ivf-flat", "faiss", "cosine", "offset"),
    ("ivf-sq", "faiss", "l2", "outliers"),
    ("ivf-pq", "faiss", "l2", "offset"),
    ("scann", "scann", "l2", "huge dimensions"),
    ("scann", "scann", "cosine", "huge dimensions"),
    ("scann", "scann", "cosine", "tight clusters"),
    ("scann", "scann", "ip", "unlike queries"),
]


@pytest.mark.parametrize(("kind", "format", "metric", "data"), CASES)
def test_the_engine_agrees(request, build, tmp_path, kind, format, metric, data):
    request.getfixturevalue(ENGINES.get(format, format))
    base, queries = hard.rows_and_queries(data, 4000, 32, queries=200)
    more = {"pq_dim": 32, "force_random_rotation": True} if kind == "ivf-pq" else {}
    index = build(base, good_params(kind, metric=metric, **more))
    export = annforge.export(index, format, tmp_path / "out", min_recall=0.9, queries=queries)
    run, judge = export["evaluation"], Judge(base, queries, metric)
    stored = export["search"].get(run["setting"], 0)
    too_few = int(stored / 1.51)
    values = [0, *[too_few] * (too_few >= (10 if kind in ("vamana", "cagra") else 1))]
    batch = np.tile(queries, (20 if format == "faiss" else 1, 1))  # Faiss rounds large ones more
    served, *less = (judge.recall(ids[:200]) for ids in engine_ids(export, metric, batch, values))
    assert run["recall"] >= 0.9 and served == pytest.approx(run["recall"], abs=0.01)
    assert all(recall < 0.9 for recall in less)


@pytest.mark.each_device
@pytest.mark.thinned
@pytest.mark.parametrize(
    ("kind", "format"),
    [("vamana", "diskann-ssd"), ("cagra", "hnswlib"), ("ivf-sq", "faiss"), ("scann", "scann")],
)
def test_any_device_and_any_memory_measure_alike(device, tmp_path, monkeypatch, kind, format):
    base, queries, out = BASE[:600, :8], QUERIES[:12, :8], tmp_path / "out"
    params = good_params(kind, **({"graph_degree": 8} if kind in ("vamana", "cagra") else {}))
    index = annforge.build(base, tmp_path / "index", params, shard_rows=300, device="cpu")
    export = annforge.export(index, format, out, min_recall=0.8, queries=queries, device="cpu")
    if device == "cpu":  # a graph is then searched in storage, and ScaNN a block at a time
        monkeypatch.setattr("annforge.runtime.budget.Budget.usable", 2**14)
    again = annforge.evaluate(out, queries, source=base, device=device, curve=False)
    assert again["search"] == export["search"] and again["recall"] < 1
    assert again["recall"] == pytest.approx(
        export["evaluation"]["recall"], abs=0.02 * (device != "cpu")
    )


def test_a_search_that_faiss_cannot_make_fails_the_gate(cli):
    np.save("base.npy", BASE)
    job = 'kind = "ivf-pq"\nsource = "base.npy"\nindex = "index"\nn_lists = 10\npq_dim = 4\n'
    job += 'export.faiss = "out"\nevaluate.refine = 16\n'
    Path("job.toml").write_text(job + "min_recall = 0.9")
    ran = cli("run job.toml")
    assert ran.status == 1 and not Path("out").exists()
    assert "Faiss would serve" in ran.err and "does not re-rank, so raise pq_dim" in ran.err
    Path("job.toml").write_text(job)
    ran = cli("run job.toml")
    assert ran.status == 0 and "Faiss will serve the faiss export at recall 0." in ran.err
    Path("job.toml").write_text(job.replace('export.faiss = "out"', "min_recall = 0.9"))
    assert cli("run job.toml").status == 0
    assert "Faiss does not re-rank" in cli("export index faiss out").err


def test_a_gate_adds_only_the_precision_that_is_needed_and_allowed(build, tmp_path):
    base, queries = hard.rows_and_queries("huge dimensions", 4000, 32, queries=200)
    index = build(base, good_params("scann", metric="cosine"))
    gated = {"queries": queries, "overwrite": True}
    low = annforge.export(index, "scann", tmp_path / "out", min_recall=0.5, **gated)
    assert (
        low["options"]["reordering_dtype"] is None and not (tmp_path / "out/dataset.npy").exists()
    )
    high = annforge.export(index, "scann", tmp_path / "out", min_recall=0.95, **gated)
    assert high["options"]["reordering_dtype"] == "float32"
    unit = base / np.linalg.norm(base, axis=1, keepdims=True)
    np.testing.assert_allclose(np.load(tmp_path / "out/dataset.npy"), unit, atol=1e-6)
    with pytest.raises(annforge.LowRecallError, match="ScaNN would serve"):
        annforge.export(
            index, "scann", tmp_path / "out", min_recall=0.95, reordering_dtype="bfloat16", **gated
        )
    assert annforge.info(tmp_path / "out")["search"] == high["search"]


@pytest.mark.parametrize(
    ("kind", "format", "metric", "data", "options"),
    [
        ("scann", "scann", "cosine", "offset", {}),
        ("vamana", "hnswlib", "cosine", "offset", {}),
        ("vamana", "diskann-ssd", "l2", "outliers", {"pq_chunks": 1}),
    ],
)
def test_a_trial_tells_of_a_poor_export(
    build, tmp_path, caplog, kind, format, metric, data, options
):
    for name, chosen in (("ordinary", {}), (data, options)):
        caplog.clear()
        base = hard.rows_and_queries(name, 8000 if options else 3000, 32)[0]
        exports = {format: {"path": tmp_path / name, **chosen}}
        build(base, good_params(kind, metric=metric), exports=exports)
        assert ("worse than the index" in caplog.text) == (name != "ordinary")


@pytest.mark.parametrize("format", ["diskann", "diskann-ssd", "faiss", "hnswlib"])
def test_evaluate_takes_an_export_and_can_ask_its_engine(request, cli, format):
    request.getfixturevalue(engine := ENGINES.get(format, format))
    np.save("base.npy", as_dtype(BASE, "uint8"))
    np.save("ids.npy", np.arange(2000)[::-1] * 7 - 51)
    np.save("queries.npy", as_dtype(QUERIES, "uint8"))
    line = f"build vamana base.npy index --ids ids.npy --graph-degree 8 --export {format}=out"
    built = json.loads(cli(line, "--min-recall", 0.9, "--json").out)["exports"][0]
    ((setting, value),) = built["search"].items()
    assert f"{value}" in built["how_to_open"].partition("out")[2]
    shutil.move("out", "moved")
    ours = json.loads(cli("evaluate moved --queries queries.npy --json").out)
    recalls = [point["recall"] for point in ours["curve"]]
    assert ours["search"] == built["search"] and recalls[0] < ours["recall"] < recalls[-1]
    asking = f"evaluate moved --queries queries.npy --curve false --json --set {setting}={value}"
    real = json.loads(cli(asking, "--engine", peers.interpreter(engine)).out)
    assert real["real_engine"] and real["recall"] == pytest.approx(ours["recall"], abs=0.005)
    assert "unknown search setting" in cli("evaluate moved --set nprobe=3").err


def test_an_export_outlives_its_index(cli, scann):
    np.save("base.npy", BASE)
    flags = "--n-leaves 20 --pq-bits 4 --pq-dim 2 --reordering-bf16 --min-recall 0.9 --json"
    built = json.loads(cli(f"build scann base.npy index --export scann=out {flags}").out)
    shutil.move("index", "moved")
    for more, real in (("--made-from moved", False), ("", True)):
        again = json.loads(cli(f"evaluate out --curve false --json {more}").out)
        assert again["real_engine"] == real
        assert again["recall"] == pytest.approx(
            built["exports"][0]["evaluation"]["recall"], abs=0.005
        )
    assert "cannot search" in cli("evaluate out --engine /no/python").err
    cli("build flat base.npy other")
    assert "was not made from" in cli("evaluate out --made-from other").err


def test_exports_are_measured_without_the_indexs_filter(cli):
    np.save("base.npy", BASE)
    np.save("few.npy", np.arange(2000) % 2 == 0)
    job = (
        'kind = "ivf-flat"\nsource = "base.npy"\nindex = "index"\nn_lists = 40\nmin_recall = 0.9\n'
    )
    found = []
    for more in ("", 'evaluate.filter = "few.npy"'):
        Path("job.toml").write_text(f'{job}export.faiss = "out"\n{more}')
        found += annforge.run("job.toml")["builds"]
    assert found[0]["exports"][0]["evaluation"] == found[1]["exports"][0]["evaluation"]
    assert found[0]["evaluation"]["recall"] != found[1]["evaluation"]["recall"]


def test_only_rows_far_from_the_origin_are_centred(build, tmp_path):
    for offset in (0, 1000):
        index = build(BASE + offset, PARAMS["flat"]())
        export = annforge.export(index, "faiss", tmp_path / str(offset))
        assert (tmp_path / f"{offset}/index.faiss").read_bytes()[:4] == (
            b"IxPT" if offset else b"IxF2"
        )
        assert export["options"]["centre"] == bool(offset)
