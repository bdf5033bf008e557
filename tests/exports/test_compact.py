"""Faiss's compact forms, OPQ for DiskANN, and the compact id map, each in its real engine."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge import CagraParams, IvfPqParams, IvfRabitqParams
from benchmarks import hard
from benchmarks.measure import Judge
from tests.support import METRICS, as_dtype, cut_exports, digest, embeddings, good_params, stored

BASE, QUERIES = embeddings(2000, 30)
FAST, LINKED = {"fast_scan": True}, {"quantizer": "hnsw"}
FOUR_BITS = {"n_lists": 90, "pq_bits": 4, "pq_dim": 15, "max_train_points_per_pq_code": 100}
# Faiss's own codes of the rotated rows, under our centroids; and whether it writes our file again.
ENCODED_BY_FAISS = """
import faiss, json, numpy, sys
base, queries, found = numpy.load("base.npy"), numpy.load("queries.npy"), []
for folder in sys.argv[1:]:
    index = faiss.read_index(folder + "/index.faiss")
    assert faiss.serialize_index(index).tobytes() == open(folder + "/index.faiss", "rb").read()
    faiss.extract_index_ivf(index).reset()
    index.ntotal = 0
    index.add(base)
    found.append(index.search(queries, 10)[1].tolist())
print(json.dumps(found))
"""


def exported(index, choices, **more):
    return [
        annforge.export(index, "faiss", f"{index.path}-{number}", **options, **more)
        for number, options in enumerate(choices)
    ]


def served(faiss, exports, queries, judge, within=0.01):
    """In Faiss, which must agree with what was printed."""
    found = faiss(queries, *(each["path"] for each in exports))["ids"]
    recalls = [judge.recall(ids) for ids in found]
    assert recalls == pytest.approx([each["evaluation"]["recall"] for each in exports], abs=within)
    return recalls


@pytest.mark.parametrize("metric", METRICS)
def test_lists_serve_what_is_printed_and_what_faiss_own_codes_do(build, faiss, tmp_path, metric):
    exports, judge, some = [], Judge(BASE, QUERIES, metric), {"queries": QUERIES}
    for bits in (1, {"l2": 3, "ip": 9, "cosine": 6}[metric]):
        index = build(BASE, IvfRabitqParams(metric=metric, n_lists=90, bits_per_dim=bits))
        exports += exported(index, [{}, FAST | LINKED], **some)
    exports += exported(
        build(BASE, IvfPqParams(metric=metric, opq=True, **FOUR_BITS)), [FAST], **some
    )
    ours = served(faiss, exports, QUERIES, judge)
    assert ours[0] > 0.5 and ours[2] > 0.85
    np.save(tmp_path / "base.npy", BASE), np.save(tmp_path / "queries.npy", QUERIES)
    command = [sys.executable, "-c", ENCODED_BY_FAISS, *(each["path"] for each in exports)]
    theirs = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=120))
    gains = np.subtract(ours, [judge.recall(np.array(ids)) for ids in theirs])
    # Under ip, Faiss puts a row in the list of its best product, which leaves a longer residual.
    assert gains.min() >= -0.012 and gains.max() <= (0.03 if metric == "ip" else 0.012)


def test_the_gate_knows_what_fast_scan_loses(build, faiss):
    """Far lists make a query's tables coarse for the near ones. Then many costs tie."""
    base, queries = hard.rows_and_queries("tight clusters", 4000, 32, queries=200)
    for params in (IvfRabitqParams(n_lists=50), IvfPqParams(**FOUR_BITS | {"n_lists": 50})):
        exports = exported(build(base, params), [{}, FAST], queries=queries)
        plain, fast = served(faiss, exports, queries, Judge(base, queries), within=0.02)
        assert fast < plain - 0.05


@pytest.mark.parametrize("metric", METRICS)
def test_a_graph_over_each_storage(build, faiss, metric, caplog):
    index = build(BASE, CagraParams(metric=metric, graph_degree=16))
    names = ["flat", "fp16", "sq8", *["rabitq5", "rabitq"] * (metric != "ip")]
    exports = exported(index, [{"storage": name} for name in names], queries=QUERIES)
    recalls = served(faiss, exports, QUERIES, Judge(BASE, QUERIES, metric))
    assert all(np.greater(recalls, [0.99, 0.99, 0.98, 0.9, 0.35][: len(names)]))
    sizes = [Path(each["path"], "index.faiss").stat().st_size for each in exports]
    assert sizes[0] - sizes[1] == pytest.approx(2 * BASE.size, abs=100) and sizes[-1] < sizes[1]
    if metric == "l2":
        caplog.clear()
        annforge.export(index, "faiss", f"{index.path}-ungated", storage="rabitq")
        assert "more bits than rabitq" in caplog.text


def test_8_bit_rows_stay_8_bit_and_queries_stay_floats(build, faiss):
    rows, queries = embeddings(600)
    for dtype, metric, shift in ("uint8", "l2", 128), ("int8", "ip", 0):
        base, asked = as_dtype(rows, dtype), queries * (100 if shift else 0.9) + shift
        kinds = ("flat", "ivf-flat", "cagra")
        indexes = [build(base, good_params(kind, metric=metric)) for kind in kinds]
        folders = [e["path"] for each in indexes for e in exported(each, [{}, {"storage": "flat"}])]
        found, sizes = (
            faiss(asked, *folders),
            [Path(f, "index.faiss").stat().st_size for f in folders],
        )
        np.testing.assert_allclose(found["distances"][::2], found["distances"][1::2], 1e-4, 0.01)
        np.testing.assert_allclose(np.subtract(sizes[1::2], sizes[::2]), 3 * base.size, atol=400)


@pytest.mark.each_device
def test_the_files_are_the_same_however_they_are_cut(build, tmp_path, monkeypatch, device):
    names = [f"{'文' * (number % 7)}{number}" for number in range(700)]
    skewed = np.vstack([BASE[:400], BASE[:1] + BASE[:200] / 1000])
    lists = build(
        skewed, IvfRabitqParams(n_lists=40, bits_per_dim=3), ids=names[:600], shard_rows=50
    )
    lists = annforge.extend(lists, BASE[400:500], ids=names[600:], device=device)
    graph = build(
        BASE[:300], CagraParams(graph_degree=8), ids=names[:300], shard_rows=100, device="cpu"
    )
    for index, options in (lists, FAST | LINKED), (graph, {"storage": "rabitq3"}):
        digests, options = [], options | {"id_map": "compact", "device": device}
        for size in (2**26, 997):
            cut_exports(monkeypatch, size)
            annforge.export(index, "faiss", folder := f"{index.path}-{size}", **options)
            digests.append(digest(folder, ["annforge-export.json"]))
        assert digests[0] == digests[1]
        text, at = Path(folder, "ids.bin").read_bytes(), np.load(f"{folder}/id_offsets.npy")
        assert [text[a:b].decode() for a, b in np.c_[at[:-1], at[1:]]] == names[: len(at) - 1]


def test_one_long_id_costs_a_compact_map_only_its_own_bytes(build, tmp_path, faiss):
    names = np.array(["x" * 200, *map(str, range(1, 200))])
    script = [f"import numpy\nquery = numpy.float32({BASE[0].tolist()})"]
    for split in (None, 2):
        index = build(BASE[:200], good_params("ivf-flat", n_lists=40), ids=names, split=split)
        export = annforge.export(index, "faiss", tmp_path / str(split), id_map="compact")
        script += [export["how_to_open"], "assert ids.ravel()[0] == 'x' * 200"]
    subprocess.run([sys.executable, "-c", "\n".join(script)], check=True, timeout=120)
    held = sum(file.stat().st_size for file in (tmp_path / "None").glob("id*"))
    assert held == sum(map(len, names)) + 8 * 201 + 128


@pytest.mark.parametrize("metric", METRICS)
def test_opq_steers_diskann_better(build, diskann, tmp_path, metric):
    index, judge = build(BASE, good_params("vamana", metric=metric)), Judge(BASE, QUERIES, metric)
    exports = [
        annforge.export(index, "diskann-ssd", tmp_path / str(opq), opq=opq, pq_chunks=6)
        for opq in (False, True)
    ]
    found = diskann("disk", QUERIES, *(each["path"] for each in exports), width=10)[0]
    plain, learned = map(judge.recall, found)
    printed = annforge.evaluate(exports[1]["path"], QUERIES, complexity=10, curve=False)["recall"]
    assert learned > plain + 0.01 and learned == pytest.approx(printed, abs=0.01)


@pytest.mark.each_device
def test_opq_loses_less_at_any_scale_and_on_any_threads(build, monkeypatch, device):
    """Seven subspaces of five columns pad the rows."""
    base, few = BASE[: 2000 if device == "cpu" else 200], FOUR_BITS | {"n_lists": 1, "pq_dim": 7}

    def error(index):
        distances = index.search(base[:100], len(base))
        return distances.distances[distances.ids == np.arange(100)[:, None]].mean()

    learned = build(base, IvfPqParams(opq=True, **few))
    assert error(learned) < 0.8 * error(build(base, IvfPqParams(**few)))
    rotation = stored(learned, "rotation")
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(30), atol=1e-5)
    if device == "cpu":
        monkeypatch.setattr("annforge.runtime.runner.CPU_COUNT", 5)
        tiny = build(base * np.float32(2**-70), IvfPqParams(opq=True, **few))
        np.testing.assert_allclose(stored(tiny, "rotation"), rotation, atol=1e-3)
