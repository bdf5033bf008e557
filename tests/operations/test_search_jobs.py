"""Many queries run as a job, with the same answers."""

import numpy as np

import annforge
from tests.support import embeddings, good_params

BASE, QUERIES = embeddings(2000, queries=700)


def test_on_worker_processes(build, cli):
    index = build(BASE, good_params("ivf-pq"), ids=np.arange(2000) * 2)
    np.save("queries.npy", QUERIES), np.save("mask.npy", BASE[:, 0] > 0)
    line = "search --out found.npz --workers 2 --filter mask.npy"
    assert "search: 2/2 tasks" in cli(line, index.path, "queries.npy").err
    found = np.load("found.npz")
    expected = index.search(QUERIES, filter="mask.npy")
    np.testing.assert_equal((found["ids"], found["distances"]), tuple(expected))


def test_results_come_in_bounded_runs(build, monkeypatch):
    monkeypatch.setattr("annforge.operations.search._TASK_BYTES", 100_000)
    index, told = build(BASE, good_params("ivf-sq")), []
    found = annforge.search(index, QUERIES, refine=2, progress=lambda *each: told.append(each))
    np.testing.assert_equal(found, index.search(QUERIES, refine=2))
    assert told.count(("search", 1, 1)) == 5
