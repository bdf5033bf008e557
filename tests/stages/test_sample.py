"""The sampler, and the sample that a graph stores for its exports."""

import numpy as np
import pytest

import annforge
from annforge.stages.sample import Sample, sample_of_index
from annforge.storage.arrays import Arrays
from annforge.storage.blocks import Blocks
from annforge.storage.index import open_index
from annforge.storage.scratch import Scratch
from tests.support import embeddings, stored

BASE = embeddings(4000)[0]


def drawn(stage, sample):
    for task in reversed(range(stage.tasks)):
        stage.task(task)
    return sample.load()


@pytest.mark.parametrize("count", [1, 7, 1000, 5000])
def test_a_sample_is_spread_and_reads_only_the_blocks_that_it_needs(tmp_path, count):
    blocks, starts = Blocks(len(BASE), 110), []

    def read(start, stop):
        starts.append(start)
        return np.arange(start, stop), BASE[start:stop]

    sample = Sample(Scratch(tmp_path), "test", blocks, 32, BASE.dtype, seed=3)
    rows, vectors = drawn(sample.stage("sample", read, count), sample)
    assert len(set(rows)) == len(rows) == min(count, len(BASE))
    np.testing.assert_array_equal(vectors, BASE[rows])
    assert sorted(starts) == sorted(set(rows // 110 * 110))
    assert np.ptp(np.bincount(rows // 1100, minlength=3)[:3]) <= 1
    np.testing.assert_array_equal(sample.load(most=5)[0], rows[:5])
    assert count < 1000 or np.ptp(rows[:50]) > 3000  # shuffled


@pytest.fixture
def small_indexes_keep_a_sample(monkeypatch):
    monkeypatch.setattr("annforge.stages.first_pass._FEWEST_KEPT_ROWS", 100)


@pytest.mark.usefixtures("small_indexes_keep_a_sample")
@pytest.mark.parametrize("params", [annforge.VamanaParams(), annforge.CagraParams(graph_degree=16)])
def test_a_graph_keeps_a_sample_of_all_its_rows(build, tmp_path, params):
    def assert_sampled(index, total):
        rows = stored(index, "sample_rows")[:, 0]
        assert total / 13 < len(rows) < total / 11 and annforge.verify(index.path)["ok"]
        assert 0 < np.diff(rows, prepend=-1, append=total).min() <= np.diff(rows).max() <= 24
        assert rows[-1] >= total - 24
        np.testing.assert_array_equal(stored(index, "sample_vectors"), BASE[rows])

    index = build(BASE[:3000], params, shard_rows=700)
    assert_sampled(index, 3000)
    assert_sampled(annforge.extend(index.path, BASE[3000:3500]), 3500)
    other = build(BASE[3500:], params)
    assert_sampled(annforge.merge(tmp_path / "merged", [index.path, other.path]), 4000)


@pytest.mark.usefixtures("small_indexes_keep_a_sample")
@pytest.mark.parametrize(("count", "array"), [(300, "sample_vectors"), (400, "vectors")])
def test_vectors_are_read_only_if_the_stored_sample_is_too_small(
    build, tmp_path, monkeypatch, count, array
):
    index = open_index(build(BASE, annforge.VamanaParams(), shard_rows=700).path)
    names, read = set(), Arrays.read
    monkeypatch.setattr(Arrays, "read", lambda *args: names.add(args[1]) or read(*args))
    rows, vectors = drawn(*sample_of_index(index, Scratch(tmp_path), "test", count))
    assert names - {"sample_rows"} == {array} and len(set(rows)) == count
    np.testing.assert_array_equal(vectors, BASE[rows])
