"""A graph that is searched in storage answers as the kernel does, without being loaded."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

import annforge
from annforge import VamanaParams
from annforge.errors import DamagedIndexError
from annforge.indexes.graphs import GraphSearch, GraphSearcher
from annforge.indexes.kind import SearchContext
from annforge.stages.bitset import Bitset
from annforge.stages.metrics import as_compared
from annforge.storage.index import open_index
from annforge.storage.scattered_rows import read_rows
from tests.support import embeddings

BASE, QUERIES = embeddings(600, queries=12)
TIED = np.random.default_rng(0).integers(3, size=(612, 8), dtype=np.uint8)
CASES = {
    "l2": ("l2", BASE, QUERIES),
    "ip": ("ip", BASE, QUERIES),
    "cosine": ("cosine", BASE.astype(np.float16), QUERIES),
    "tiny values": ("l2", BASE * 1e-25, QUERIES * 1e-25),
    "ties": ("l2", TIED[:600], TIED[600:].astype(np.float32)),
}


def searcher(path, kernels, device, usable, few_queries):
    budget = SimpleNamespace(usable=usable, device=device)
    return GraphSearcher(SearchContext(open_index(path), kernels, budget, None, few_queries))


@pytest.mark.each_device
@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_kernels_results(kernels, device, tmp_path, case, monkeypatch):
    (metric, base, queries), path = CASES[case], tmp_path / "index"
    params = VamanaParams(metric=metric, graph_degree=8)
    annforge.build(base[:500], path, params, shard_rows=200, device="cpu")
    annforge.extend(path, base[500:], device="cpu")  # so that the vectors are in two segments
    queries, own = (as_compared(kernels, each, metric) for each in (queries, base[::50]))
    allowed = Bitset.of_masks([np.arange(600) % 3 > 0], 600)

    def answers(usable):
        graph = searcher(path, kernels, device, usable, few_queries=True)
        own_rows, narrow = kernels.put(np.arange(0, 600, 50)), GraphSearch(search_width=1)
        found = [
            graph.search(queries, 1, narrow, None),  # it sees more rows than it can remember
            graph.search(queries, 4, GraphSearch(search_width=20), None),
            graph.search(queries, 3, narrow, allowed),
            graph.search_from_rows(own_rows, own.astype(np.float32), 5, narrow, None),
        ]
        return [[kernels.get(side) for side in each] for each in found]

    expected = answers(2**30)
    monkeypatch.delattr(kernels, "beam_search")
    np.testing.assert_equal(answers(1000), expected)  # one query at a time
    monkeypatch.setattr("annforge.stages.graph.beam_search.LoadedGraph.fits", lambda *_: False)
    np.testing.assert_equal(answers(2**30), expected)  # all in lockstep


def test_it_keeps_to_its_memory_and_copies_nothing(kernels, tmp_path, monkeypatch):
    base, queries = embeddings(20_000, 64, queries=200)
    annforge.build(base, tmp_path / "index", VamanaParams(graph_degree=16), shard_rows=2000)
    usable, settings = base.nbytes, GraphSearch(search_width=20)
    expected = searcher(tmp_path / "index", kernels, "cpu", usable, few_queries=False)
    expected = expected.search(queries, 10, settings, None)
    monkeypatch.delattr("tempfile.TemporaryFile")
    graph = searcher(tmp_path / "index", kernels, "cpu", usable, few_queries=True)
    tracemalloc.start()
    found = graph.search(queries, 10, settings, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_equal(found, expected)
    assert peak < usable // 2


def test_scattered_rows_are_read_and_damage_is_named(tmp_path):
    annforge.build(BASE, tmp_path / "index", VamanaParams(), shard_rows=200)
    arrays = open_index(tmp_path / "index").arrays
    for rows in ([], [599], [0, 1, 3, 90, 91, 199, 200, 450], range(600)):
        rows = np.array(rows, np.int64)
        np.testing.assert_array_equal(read_rows(arrays, "vectors", rows), BASE[rows])
    with pytest.raises(DamagedIndexError, match="no row 600"):
        read_rows(arrays, "vectors", np.array([600]))
    chunk = arrays.segments["vectors"][0].file(0)
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(DamagedIndexError, match="cut short"):
        read_rows(arrays, "vectors", np.array([0]))
    chunk.unlink()
    with pytest.raises(DamagedIndexError, match="is missing"):
        read_rows(arrays, "vectors", np.array([0]))
