"""A mistake gets one clear line and exit status 2, and changes no file."""

import re
from pathlib import Path

import numpy as np
import pytest
import zarr

import annforge
from annforge.storage.history import HISTORY
from tests.support import digest, embeddings

BASE = embeddings(300)[0]
MISTAKES = {
    "build vamana nan.npy new --shard-rows 50": r"row 298 of .*nan.npy holds NaN",
    "build scann nan.npy graph --overwrite --n-leaves 5": "row 298 .* holds NaN",
    "build hnsw base.npy new": "choose from: flat, ivf-flat, ivf-sq, ivf-pq, ivf-rabitq, scann",
    "build flat inf.npy new": "row 299 .* infinite",
    "build flat empty.npy new": "is empty",
    "build flat empty.zarr new": "is empty",
    "build flat nothing.npy new": "nothing.npy does not exist",
    "build flat short.npy new": r"short.npy is not a whole \.npy",
    "build flat mine/notes.txt new": "notes.txt is plain text, which annforge does not read",
    "build flat mine new": "holds no Zarr array",
    "build flat cube.npy new": "reshape it",
    "build flat ints.npy new": "holds int64",
    "build flat base.npy new --array x": "drop --array",
    "build flat ftp://bucket/x new": "ftp:// paths are not supported",
    "build flat s3://key:secret@bucket/x new": "credentials in the environment",
    "build vamana base.npy new --graph-degree 0": "graph_degree cannot be '0'",
    "build vamana base.npy new --alpha nan": "alpha cannot be 'nan'",
    "build vamana base.npy new --queue-size 100": "power of two",
    "build vamana base.npy new --metric l3": "'l2', 'ip' or 'cosine'",
    "build vamana base.npy new --codebooks nowhere": "nowhere_pq_pivots.bin does not exist",
    "build scann base.npy new --pq-dim 5": r"does not divide .* \[1, 2, 4, 8, 16, 32\]",
    "build scann base.npy new --pq-bits 6": "must be 4 or 8",
    "build scann base.npy new --n-leaves 301": "there are 300 rows",
    "build scann base.npy new --kmeans-n-rows-train 2": "too few for 30 leaves",
    "build flat base.npy new --shard-rows 0": "shard_rows cannot be",
    "build flat base.npy new --memory lots": "such as 4GB",
    "build flat base.npy new --memory 100MB": "raise --memory",
    "build flat base.npy new --device cuda": "installed.* extra cuda13|no GPU is visible|driver",
    "build flat base.npy new --cluster nonsense": "tcp://HOST:PORT",
    "build flat base.npy new --cluster tcp://127.0.0.1:1 --workers 2": "give only one",
    "build flat base.npy graph": "pass --overwrite",
    "build flat base.npy mine --overwrite": "not an annforge index",
    "build flat base.npy base.npy --overwrite": "inside the source",
    "build flat base.npy empty.zarr --overwrite": "not an annforge index",
    "build flat base.npy base.npy/../cube.npy/new": "is not a folder",
    "build vamana base.npy new --export diskann=mine --overwrite": "holds notes.txt",
    "build vamana base.npy new --export diskann=served": "another export",
    "build vamana base.npy new --export diskann=new/out": "overlap",
    "build vamana base.npy new --export diskann=a --export diskann-ssd=a": "overlap",
    "build vamana base.npy new --export diskann": "FORMAT=DIR",
    "build vamana base.npy new --export diskan=a": "did you mean 'diskann'",
    "build vamana base.npy new --export scann=a": "vamana index cannot become scann",
    "build vamana base.npy new --export diskann=a --pq-chunks 4": "no --export here takes",
    "build vamana base.npy new --export diskann-ssd=a --pq-chunks 33": "cannot exceed",
    "export graph diskann base.npy": "is a file",
    "export graph diskann .": "name a folder inside",
    "export graph diskann-ssd served": "another export",
    "export graph diskann a --pq-chunks 4": "unknown setting 'pq_chunks'",
    "search graph narrow.npy --out found.npz": "31 dimensions, but the index has 32",
    "search graph nan.npy --out found.npz": "row 298 .* NaN",
    "search graph base.npy --out found.npz -k 0": "k cannot be 0",
    "search graph base.npy --out found.npz --n-probes 3": "for a vamana index: 'n_probes'",
    "search graph base.npy --out base.npy": "something other than search results",
    "evaluate graph --queries narrow.npy": "31 dimensions",
    "build ivf-flat base.npy new --n-lists 301": "there are 300 rows",
    "build ivf-rabitq base.npy new --bits-per-dim 10": "less than or equal to 9",
    "build ivf-pq base.npy new --opq --codebook-kind per_cluster": "leave codebook_kind out",
    "build ivf-pq base.npy new --export faiss=out --fast-scan": "ivf-pq with pq_bits 4",
    "build ivf-sq base.npy new --export faiss=out --storage sq8": "its own codes",
    "build flat base.npy new --export faiss=out --storage sq8": "would round these rows",
    "build cagra base.npy new --export faiss=out --quantizer hnsw": "has no centroids",
    "build cagra base.npy new --metric ip --export faiss=out --storage rabitq": "sq8 or fp16",
    "tune scann base.npy --engine faiss --out job.toml": "faiss cannot serve scann",
    "tune auto base.npy --serve-memory 1kB --out job.toml": "raise --serve-memory",
    "build ivf-sq base.npy new --sq-bits 4": "must be 8 or 16",
    "build ivf-sq base.npy new --metric l1": "'l2', 'ip' or 'cosine'",
    "build ivf-pq base.npy new --pq-dim 33": "counts subspaces",
    "build ivf-pq base.npy new --codebook-kind per_cluster --export faiss=a": "per_subspace",
    "build flat base.npy new --ids narrow.npy": "give ids as integers",
    "build flat base.npy new --ids ints.npy": "an id for each of 300 rows",
    "build flat base.npy new --ids repeats.npy": "ids collide in .*repeats.npy, such as 7;",
    "build flat base.npy new --ids from-minus-one.npy": "row 0 of .* is -1",
    "build ivf-sq base.npy new --ids ids.npy --add-data-on-build false": "give them to extend",
    "extend lists narrow.npy": "31 dimensions, but .*lists has 32",
    "extend lists nan.npy": "row 298 .* NaN",
    "extend lists base.npy --ids ids.npy": "has row numbers as ids; drop --ids",
    "extend named base.npy": "has your own ids, as int64; give such --ids",
    "extend named base.npy --ids ids.npy": "ids collide between .* such as 1000, 1001",
    "extend bytes base.npy": "holds float32, but .* holds uint8",
    "build vamana base.npy new --method insert --queue-size 31": "raise it to 127",
    "build cagra base.npy new --intermediate-graph-degree 8": "raise it to 64",
    "build cagra base.npy new --export knn=a": "build nn-descent",
    "merge new named named": "ids collide in .*named.* such as 1000, 1001",
    "merge new named lists": "differ in ids",
    "merge new lists graph": "differ in kind",
    "merge new lists bytes": "differ in metric: .* has l2, and .* has ip",
    "merge new lists thin": "differ in width: .* has 32, and .* has 31",
    "merge lists lists lists": "pass --overwrite",
    "merge lists/new lists lists": "would be inside",
    "search lists base.npy --out found.npz --filter base.npy": "the filter holds float32",
    "search lists base.npy --out found.npz --filter mask.npy": "a value for each of 300 rows",
    "search lists base.npy --out found.npz --filter words.npy": "needs 10 words",
    "search lists base.npy --out found.npz --metric-udf x": "must be a Python function",
    "info mine": "not an annforge index",
    "info nothing": "does not exist",
    "run nothing.toml": "no such file",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("inputs")
    nan, inf = BASE.copy(), BASE.copy()
    nan[298, 5], inf[299, 0] = np.nan, -np.inf
    arrays = {"base": BASE, "nan": nan, "inf": inf, "empty": BASE[:0], "narrow": BASE[:, 1:]}
    for name, values in (arrays | {"cube": BASE[None], "ints": BASE.astype(int)}).items():
        np.save(path / name, values)
    ids, lists = np.arange(1000, 1300), annforge.IvfFlatParams()
    more = {"ids": ids, "repeats": np.append(ids[2:], [7, 7]), "from-minus-one": ids - 1001}
    for name, values in (more | {"mask": ids[1:] > 0, "words": ids.astype("u4")}).items():
        np.save(path / name, values)
    annforge.build(BASE, path / "lists", lists)
    annforge.build(BASE, path / "named", lists, ids=ids)
    annforge.build(BASE[:, 1:], path / "thin", lists)
    annforge.build(BASE.view("u1")[:, :32], path / "bytes", annforge.IvfFlatParams(metric="ip"))
    (path / "short.npy").write_bytes((path / "base.npy").read_bytes()[:-1])
    zarr.create_array(path / "empty.zarr", shape=(0, 32), dtype="f4", chunks=(10, 32))
    (path / "mine").mkdir()
    (path / "mine/notes.txt").write_text("keep me")
    annforge.build(
        BASE, path / "graph", annforge.VamanaParams(), exports={"diskann": path / "served"}
    )
    return path


@pytest.mark.parametrize("line", MISTAKES)
def test_mistake(cli, folder, monkeypatch, line):
    monkeypatch.chdir(folder)

    def left():
        return digest(folder), {each for each in Path().rglob("*") if HISTORY not in each.parts}

    before = left()
    ran = cli(line)
    assert (ran.status, ran.out) == (2, "")
    assert re.fullmatch(
        f"(20.*Z (notice: .*|.* tasks, .*|.*: failed)\n)*error: .*({MISTAKES[line]}).*\n", ran.err
    )
    assert left() == before
