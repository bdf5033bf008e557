"""An index in parts, and its exports."""

import json
import subprocess

import numpy as np
import pytest

import annforge
from benchmarks import peers
from benchmarks.measure import Judge
from tests.support import cut_exports, embeddings, good_params, threshold

ROWS, QUERIES = embeddings(2000, queries=100)
ROWS *= np.linspace(1, 1.3, 2000, dtype=np.float32)[:, None]
SHOPS = np.array(["a", "A", "../up", "it's \u6587"])[np.minimum(np.arange(2000) // 665, 3)]


def parts_of(index, tmp_path):
    annforge.export(index, "faiss", tmp_path / "out")
    listed = json.loads((tmp_path / "out/parts.json").read_text())
    return [set(np.load(tmp_path / "out" / each["folder"] / "ids.npy").tolist()) for each in listed]


def test_even_parts_keep_their_rows_through_a_sync(build, tmp_path):
    ids = np.array([f"p{n}" for n in range(2000)])
    before = parts_of(
        index := build(ROWS[:1800], good_params("ivf-flat"), ids=ids[:1800], split=4), tmp_path
    )
    after = parts_of(annforge.sync(index, ROWS[:99:-1], ids=ids[:99:-1]), tmp_path)
    assert [len(each) for each in before + after] == [450] * 4 + [475] * 4
    assert all(old - set(ids[:100]) <= new for old, new in zip(before, after, strict=True))


@threshold
@pytest.mark.parametrize(
    ("kind", "format", "metric"),
    [
        ("ivf-pq", "faiss", "ip"),
        ("cagra", "hnswlib", "ip"),
        ("vamana", "diskann", "cosine"),
        ("vamana", "diskann-ssd", "ip"),
        ("scann", "scann", "cosine"),
    ],
)
def test_the_snippet_serves_the_recall_of_the_gate(
    request, build, tmp_path, monkeypatch, kind, format, metric
):
    request.getfixturevalue(engine := format.removesuffix("-ssd"))
    cut_exports(monkeypatch, 2**16)
    index = build(
        ROWS, good_params(kind, metric=metric), attributes={"shop": SHOPS}, partition_by="shop"
    )
    export = annforge.export(index, format, tmp_path / "out", min_recall=0.8, queries=QUERIES)
    parts = json.loads((tmp_path / "out/parts.json").read_text())
    assert {each["value"]: each["rows"] for each in parts} == dict(
        zip(*np.unique(SHOPS, return_counts=True), strict=True)
    )
    for folder in tmp_path / "out", *(tmp_path / "out" / each["folder"] for each in parts):
        assert annforge.verify(folder)["ok"] and annforge.info(folder)["format"] == format
    assert len({each["folder"].lower() for each in parts}) == 4

    np.save(file := tmp_path / "found.npy", QUERIES[:20])
    body = export["how_to_open"].replace("\n", "\n    ")
    script = f"def ask(query):\n    {body}\n    return ids\nimport numpy\n"
    script += f"numpy.save({str(file)!r}, [ask(each) for each in numpy.load({str(file)!r})])"
    subprocess.run(
        [peers.interpreter(engine), "-c", script], check=True, timeout=120, capture_output=True
    )
    served = Judge(ROWS, QUERIES[:20], metric).recall(np.load(file))
    printed = annforge.evaluate(tmp_path / "out", QUERIES[:20], curve=False, source=ROWS)["recall"]
    assert abs(served - printed) <= 0.03 and served > 0.7


@pytest.mark.each_device
def test_a_search_spans_the_parts(build, device, tmp_path):
    parts = {"attributes": {"shop": SHOPS}, "partition_by": "shop", "device": "cpu"}
    index = annforge.open(build(ROWS, good_params("ivf-flat"), **parts).path, device=device)
    assert Judge(ROWS, QUERIES).recall(index.search(QUERIES, n_probes=40).ids) == 1
    assert (SHOPS[index.search(QUERIES, where="shop = 'A'").ids] == "A").all()
    if device == "cpu":  # its thousand queries are slow to emulate
        assert index.evaluate(n_probes=40, report=tmp_path / "report.html")["recall"] == 1


def test_old_versions_with_parts_are_removed(cli, tmp_path):
    (tmp_path / "job.toml").write_text(
        'kind = "flat"\nsource = "a.npy"\nindex = "index"\nsync = true\nsplit = 2\n'
        'publish = { path = "served", formats = ["faiss"], keep = 1, keep_index = true }\n'
    )
    for rows in 50, 60:
        np.save("a.npy", ROWS[:rows])
        assert cli("run job.toml").status == 0
    assert len(list((tmp_path / "served/versions").iterdir())) == 1
    assert annforge.verify("served")["ok"] and len(annforge.open("served/current/index")) == 60
