"""The printed lines, run in the real engines, on indexes with fewer rows than they ask for."""

import json
import subprocess

import numpy as np
import pytest

import annforge
from benchmarks import peers
from tests.support import PARAMS, embeddings

BASE = embeddings(4, 8)[0]
NEAREST = np.argsort(((BASE - BASE[2]) ** 2).sum(axis=1))
IDS = [None, np.array([-7, 2**53 + 1, 0, 12]), np.array(["a", "bb", "\u6587", "last"])]


@pytest.mark.parametrize(
    ("engine", "pairs"),
    [
        ("faiss", [("flat", "faiss"), ("ivf-flat", "faiss"), ("cagra", "faiss")]),
        ("diskann", [("vamana", "diskann"), ("vamana", "diskann-ssd")]),
        ("hnswlib", [("cagra", "hnswlib")]),
        ("scann", [("scann", "scann")]),
    ],
)
def test_no_result_stays_no_result(request, build, tmp_path, engine, pairs):
    request.getfixturevalue(engine)
    lines, expected = ["import json, numpy", f"query = numpy.float32({BASE[2].tolist()})"], []
    for number, ids in enumerate(IDS):
        for kind, name in pairs:
            index = build(BASE, PARAMS[kind](), ids=ids)
            export = annforge.export(index, name, tmp_path / f"{kind}-{name}-{number}")
            lines += [export["how_to_open"], f"found[{len(expected)}] = ids.ravel().tolist()"]
            rows = (NEAREST if ids is None else ids[NEAREST]).tolist()
            padding = ["" if isinstance(rows[0], str) else -1] * 6
            expected.append(rows + padding if engine == "faiss" else rows)
    answers = tmp_path / "found.json"  # the engines print a lot
    script = "\n".join(
        ["found = {}", *lines, f"open({str(answers)!r}, 'w').write(json.dumps(found))"]
    )
    subprocess.run([peers.interpreter(engine), "-c", script], check=True, timeout=120)
    assert list(json.loads(answers.read_text()).values()) == expected


@pytest.mark.parametrize("ids", IDS)
def test_a_knn_graph_of_few_rows_has_no_padding(build, tmp_path, ids):
    index, names = build(BASE, annforge.NnDescentParams(), ids=ids), {}
    exec(annforge.export(index, "knn", tmp_path / "out")["how_to_open"], names)
    assert names["ids"][2].tolist() == (NEAREST if ids is None else ids[NEAREST])[1:].tolist()
