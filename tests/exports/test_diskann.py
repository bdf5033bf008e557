"""The real diskannpy loads these exports, after a move."""

import numpy as np
import pytest

import annforge
from annforge import InputError, VamanaParams
from annforge.storage.pivots import read_pivots, write_pivots
from benchmarks import peers
from benchmarks.measure import Judge
from tests.support import (
    METRICS,
    as_dtype,
    assert_sound_graph,
    digest,
    embeddings,
    read_diskann_graph,
    stored,
    threshold,
)

BASE, QUERIES = embeddings(3000, queries=100)


def both(folder):
    return {"diskann": folder / "memory", "diskann-ssd": folder / "disk"}


@threshold
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "uint8"])
def test_both_layouts_load_and_search(build, tmp_path, diskann, metric, dtype):
    base = as_dtype(BASE[:1500] * np.linspace(0.4, 1, 1500)[:, None], dtype)
    queries = as_dtype(QUERIES, dtype)
    build(base, VamanaParams(metric=metric), exports=both(tmp_path / "here"), shard_rows=800)
    moved, judge = (tmp_path / "here").rename(tmp_path / "there"), Judge(base, queries, metric)
    found = diskann("memory,disk", queries, *both(moved).values())
    for layout, ids, distances in zip(("memory", "disk"), *found, strict=True):
        assert judge.recall(ids) >= 0.97, layout
        if metric == "l2":
            np.testing.assert_allclose(distances, judge.costs(ids), rtol=1e-4)
        if metric == "ip" and layout == "disk":
            longest = np.linalg.norm(base.astype(float), axis=1).max()
            shift = longest * np.linalg.norm(judge.queries, axis=1, keepdims=True)
            np.testing.assert_allclose(distances / 2 + shift, -judge.costs(ids), rtol=1e-3)


@threshold
@pytest.mark.parametrize(
    ("rows", "dim", "dtype", "metric"),
    [
        (300, 2048, "float32", "l2"),  # three sectors a node
        (300, 2048, "uint8", "ip"),
        (300, 991, "float32", "l2"),  # exactly one
        (500, 1, "int8", "l2"),
        (500, 3, "float32", "ip"),
        (500, 15, "uint8", "l2"),
        (500, 31, "float16", "cosine"),
        (1, 8, "float32", "l2"),
        (2, 8, "float32", "l2"),
        (65, 8, "float32", "l2"),
    ],
)
def test_odd_shapes_load(build, tmp_path, diskann, caplog, rows, dim, dtype, metric):
    base, queries = (as_dtype(part, dtype) for part in embeddings(rows, dim, queries=20))
    build(base, VamanaParams(metric=metric), exports=both(tmp_path), shard_rows=170)
    assert ("one row only as diskann-ssd" in caplog.text) == (rows == 1)
    layouts = ("memory", "disk") if rows > 1 else ("disk",)
    folders = (tmp_path / layout for layout in layouts)
    found, _ = diskann(",".join(layouts), queries, *folders, k=min(rows, 10))
    for layout, ids in zip(layouts, found, strict=True):
        assert Judge(base, queries, metric).recall(ids) >= 0.97, layout


def test_the_graph_file_is_the_stored_graph(build, tmp_path):
    index = build(BASE, VamanaParams(), exports=both(tmp_path), shard_rows=700)
    graph, entry = read_diskann_graph(tmp_path / "memory")
    assert_sound_graph(graph, entry)
    np.testing.assert_array_equal(graph, stored(index, "graph")[:, : graph.shape[1]])
    np.testing.assert_array_equal(
        np.fromfile(tmp_path / "memory/ann.data", "<f4", offset=8), BASE.ravel()
    )


@pytest.mark.parametrize("name", ["diskann", "diskann-ssd"])
def test_include_dataset_and_no_stale_files(build, tmp_path, name):
    index, folder = build(BASE[:300], VamanaParams()), tmp_path / "out"
    annforge.export(index, name, folder, include_dataset=True)
    before = set(digest(folder))
    annforge.export(index, name, folder, include_dataset=False)
    assert before - set(digest(folder)) == {"ann.data"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["index-0", "out"]


@threshold
def test_pq_chunks(build, tmp_path):
    build(BASE, VamanaParams(), exports={"diskann-ssd": {"path": tmp_path / "out", "pq_chunks": 5}})
    codebook, mean, bounds, _ = read_pivots(str(tmp_path / "out/ann"), 32)
    codes = np.fromfile(tmp_path / "out/ann_pq_compressed.bin", np.uint8, offset=8).reshape(3000, 5)
    decoded = codebook[codes.repeat(np.diff(bounds), axis=1), np.arange(32)] + mean
    assert ((decoded - BASE) ** 2).mean() < 0.2 * BASE.var()


@threshold
def test_pivots_trained_by_diskann_are_used_as_they_are(build, tmp_path, diskann):
    np.save(tmp_path / "base.npy", BASE)
    peers.run("diskann_build", tmp_path / "base.npy", tmp_path / "peer", "l2", 32, 64, 2, 8, 16)
    build(
        BASE,
        VamanaParams(codebooks=tmp_path / "peer/ann"),
        exports={"diskann-ssd": tmp_path / "out"},
    )
    for name, least in (("ann_pq_pivots.bin", 1), ("ann_pq_compressed.bin", 0.995)):
        theirs, ours = (np.fromfile(tmp_path / side / name, np.uint8) for side in ("peer", "out"))
        assert (theirs == ours).mean() >= least
    assert Judge(BASE, QUERIES).recall(diskann("disk", QUERIES, tmp_path / "out")[0][0]) >= 0.97


@threshold
def test_pivots_with_a_rotation(build, tmp_path, diskann):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(32, 32)))[0].astype(np.float32)
    build((BASE + 3) @ rotation, VamanaParams(), exports={"diskann-ssd": tmp_path / "rotated"})
    pivots = read_pivots(str(tmp_path / "rotated/ann"), 32)
    write_pivots(tmp_path / "opq", pivots._replace(mean=rotation @ pivots.mean, rotation=rotation))
    index = build(BASE + 3, VamanaParams())
    annforge.export(index, "diskann-ssd", tmp_path / "out", codebooks=tmp_path / "opq")
    (ids,), _ = diskann("disk", QUERIES + 3, tmp_path / "out", width=30)
    assert Judge(BASE, QUERIES).recall(ids) >= 0.97


def test_unfit_pivots_are_refused_before_the_build(build, tmp_path):
    build(BASE[:300], VamanaParams(), exports={"diskann-ssd": tmp_path / "out"})
    prefix, file = tmp_path / "out/ann", tmp_path / "out/ann_pq_pivots.bin"
    with pytest.raises(InputError, match="is for 32 dimensions"):
        build(BASE, VamanaParams(metric="ip", codebooks=prefix))
    whole = file.read_bytes()
    for length in (0, 7, 40, 4100, 20_000, len(whole) - 1):
        file.write_bytes(whole[:length])
        with pytest.raises(InputError, match="not a whole DiskANN pivots file"):
            build(BASE, VamanaParams(codebooks=prefix))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["index-0", "out"]
