"""Extends and merges keep every row once, and about the recall of one build."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import zarr

import annforge
from annforge.storage.segments import Segment
from tests.support import (
    GRAPHS,
    LOSSY,
    PARAMS,
    assert_sound,
    contents,
    digest,
    embeddings,
    good_params,
    recall,
    stored,
    threshold,
)

BASE, QUERIES = embeddings(3000, queries=100)
IDS = np.random.default_rng(0).permutation(3000) * 7 + 2**32 + 5
GROWING = [kind for kind in PARAMS if kind != "nn-descent"]
APPENDING = [kind for kind in GROWING if kind not in GRAPHS]
each_device = pytest.mark.each_device


def assert_like_one_build(shared_build, index, params, ids=None, slack=0.02):
    assert_sound(index)
    everywhere = {"n_probes": 40} if params.kind.startswith(("ivf", "scann")) else {}
    held = index.search(QUERIES[0], 3001, **everywhere).ids[0]
    assert sorted(held) == [-1, *sorted(range(3000) if ids is None else ids)]
    whole = recall(shared_build(BASE, params), BASE, QUERIES)
    if ids is None:
        assert recall(index, BASE, QUERIES) >= whole - slack
    else:
        assert index.evaluate(QUERIES)["recall"] >= whole - slack
        np.testing.assert_array_equal(index.search(BASE[::100], 1).ids[:, 0], ids[::100])


@threshold
@each_device
@pytest.mark.parametrize("kind", GROWING)
@pytest.mark.parametrize(
    ("metric", "ids", "times"), [("l2", IDS, 10), ("ip", None, 3), ("cosine", None, 3)]
)
@pytest.mark.thinned
def test_many_extends(build, shared_build, device, kind, metric, ids, times):
    params, own = good_params(kind, metric=metric), lambda rows: None if ids is None else ids[rows]
    index = build(BASE[:1000], params, ids=own(slice(1000)))
    for rows in np.array_split(np.arange(1000, 3000), times):
        index = annforge.extend(index, BASE[rows], ids=own(rows), device=device)
    assert_like_one_build(shared_build, index, params, ids)


@threshold
@each_device
@pytest.mark.parametrize("kind", PARAMS)
@pytest.mark.parametrize("ids", [None, IDS], ids=["numbered", "named"])
@pytest.mark.thinned
def test_a_merge_of_halves_built_apart(build, shared_build, tmp_path, device, kind, ids):
    params = good_params(kind)
    halves = [
        build(BASE[rows], params, ids=None if ids is None else ids[rows])
        for rows in (slice(1400), slice(1400, None))
    ]
    merged = annforge.merge(tmp_path / "merged", halves, device=device)
    assert not merged.info()["notices"]
    assert_like_one_build(shared_build, merged, params, ids)


@threshold
@pytest.mark.parametrize("kind", LOSSY)
def test_without_sources_a_merge_uses_the_codes_and_says_so(
    build, shared_build, tmp_path, caplog, kind
):
    halves = [build(rows, good_params(kind)).path for rows in np.split(BASE, 2)]
    merged = annforge.merge(tmp_path / "merged", halves, shard_rows=700)
    assert "encoded again from their codes" in caplog.text
    assert_like_one_build(shared_build, merged, good_params(kind), slack=0.03)
    assert annforge.open(merged.path, source=BASE).evaluate(QUERIES)["recall"] > 0.94


@pytest.mark.parametrize("kind", APPENDING)
def test_indexes_that_share_their_training_are_merged_by_copying(build, tmp_path, kind):
    first, second, both = (
        build(BASE[:1000], good_params(kind), ids=IDS[:1000] + n) for n in (0, 1, 0)
    )
    second = annforge.extend(second, BASE[1000:], ids=IDS[1000:])
    for rows, shift in ((slice(1000), 1), (slice(1000, None), 0)):
        both = annforge.extend(both, BASE[rows], ids=IDS[rows] + shift)
    merged = annforge.merge(first.path, [first, second], overwrite=True, shard_rows=600)
    assert not {"encode", "coarse centroids"} & merged.info()["seconds"].keys()
    assert [entry.name for entry in merged.path.glob("annforge-*")] == ["annforge-2"]
    np.testing.assert_equal(merged.search(QUERIES), both.search(QUERIES))


@threshold
@pytest.mark.parametrize("kind", ["ivf-flat", "ivf-sq", "ivf-pq"])
def test_train_once_and_add_later(build, kind):
    trained = build(BASE, good_params(kind, add_data_on_build=False))
    assert trained.info()["rows"] == 0 and (trained.search(QUERIES).ids == -1).all()
    found = annforge.extend(trained, BASE).search(QUERIES).ids
    assert (found == build(BASE, good_params(kind)).search(QUERIES).ids).mean() > 0.99


@pytest.mark.parametrize("kind", APPENDING)
def test_an_extend_writes_only_the_new_rows(build, kind):
    index = build(BASE, good_params(kind))
    before, size = contents(index), index.info()["bytes"]
    index = annforge.extend(index, QUERIES[:30])
    assert before.items() <= contents(index).items()
    written = sum(f.stat().st_size for f in (index.path / "annforge-2").rglob("c.*"))
    assert written < size / 50
    assert index.search(QUERIES[:30], 1).ids[:, 0].tolist() == list(range(3000, 3030))


@each_device
@pytest.mark.parametrize("adaptive", [False, True])
def test_adaptive_centroids_follow_their_lists(build, device, adaptive):
    index = build(BASE[:1000], good_params("ivf-flat", adaptive_centers=adaptive))
    before = stored(index, "centres")
    index = annforge.extend(index, BASE[1000:] + np.float32(0.1), device=device)
    labels = np.concatenate(
        [np.arange(40).repeat(np.diff(r)) for r in stored(index, "list_offsets")]
    )
    means = [stored(index, "list_codes")[labels == label].mean(axis=0) for label in range(40)]
    np.testing.assert_allclose(stored(index, "centres"), means if adaptive else before, atol=1e-5)


@threshold
@each_device
@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("shard_rows", [None, 500])
def test_a_graph_takes_a_far_cluster_and_copies_without_a_rebuild(build, device, kind, shard_rows):
    index = build(BASE[:1600], good_params(kind))
    before, new = stored(index, "graph"), np.concatenate([BASE[1600:1850] + 5, BASE[[7] * 100]])
    index = annforge.extend(index, new, shard_rows=shard_rows, device=device)
    assert_sound(index)
    assert (stored(index, "graph")[:1600] == before).all(axis=1).mean() > 0.7
    for queries in (QUERIES, QUERIES + 5):
        assert recall(index, np.concatenate([BASE[:1600], new]), queries) > 0.97


@threshold
@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_a_small_graph_is_linked_into_a_large_one(build, shared_build, tmp_path, kind, metric):
    params = good_params(kind, metric=metric)
    large, small = (build(rows, params) for rows in np.split(BASE, [2500]))
    merged = annforge.merge(tmp_path / "merged", [large, small], shard_rows=700)
    assert_like_one_build(shared_build, merged, params)
    kept = (stored(merged, "graph")[:2500, :, None] == stored(large, "graph")[:, None]).any(axis=1)
    assert kept.mean() > 0.7


KILLED = """
import os, sys, numpy, annforge
def die(stage, done, total):
    if stage in ("merge", "build subgraph") and done == total: os._exit(9)
annforge.extend(sys.argv[1], numpy.ones((50, 32), "f4"), progress=die)
"""


@pytest.mark.parametrize(
    "params", [good_params("ivf-flat", adaptive_centers=True), good_params("cagra")]
)
def test_an_extend_that_dies_leaves_the_old_index_whole(build, params):
    index = build(BASE, params)
    before = digest(index.path)
    assert subprocess.run([sys.executable, "-c", KILLED, index.path], timeout=120).returncode == 9
    assert before.items() < digest(index.path).items()
    np.testing.assert_equal(annforge.search(index.path, QUERIES), index.search(QUERIES))
    assert_sound(annforge.extend(index, QUERIES))
    assert annforge.info(index.path)["rows"] == 3100


def test_the_commands_with_ids_in_a_group_and_sources_that_move(cli, tmp_path):
    for name, rows in (("a", slice(2000)), ("b", slice(2000, None))):
        group = zarr.create_group(f"{name}.zarr")
        group["vectors"], group["keys"] = BASE[rows], IDS[rows]
    np.save("queries.npy", QUERIES), np.save("some.npy", IDS[::3])
    assert cli("build ivf-pq a.zarr index --ids keys --pq-dim 8 --n-lists 20").status == 0
    assert "3,000 x 32" in cli("extend index b.zarr --ids keys --export faiss=out").out
    assert cli("merge tidy index").status == 0
    (tmp_path / "b.zarr").rename("moved.zarr")
    search = "search tidy queries.npy --out found.npz --refine 9 --filter some.npy"
    assert "give it with --source" in cli(search).err
    assert cli(f"{search} --source moved.zarr").status == 0
    exact = ((QUERIES[:, None] - BASE[::3]) ** 2).sum(axis=2).argmin(axis=1)
    np.testing.assert_array_equal(np.load("found.npz")["ids"][:, 0], IDS[::3][exact])


@pytest.mark.each_device
def test_a_few_new_rows_read_little_of_a_graph(build, device, monkeypatch):
    def counted(segment, number, out):
        read[segment.folder.name] += out.nbytes
        return read_chunk(segment, number, out)

    rows, read, read_chunk = embeddings(8004)[0], Counter(), Segment._read_chunk
    index = build(rows[:8000], annforge.VamanaParams(metric="cosine"), device="cpu")
    with monkeypatch.context() as patch:
        patch.setattr(Segment, "_read_chunk", counted)
        index = annforge.extend(index, rows[8000:], device=device)
    assert read["vectors"] <= 2 * rows[8000:].nbytes and read["graph"] == 8000 * 32 * 4
    assert index.search(rows[8000:], 1, search_width=10).ids[:, 0].tolist() == [*range(8000, 8004)]
    assert_sound(index)
