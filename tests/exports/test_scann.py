"""The real ScaNN loads these exports, after a move, and builds its own to compare."""

import numpy as np
import pytest

from annforge import ScannParams
from annforge.exports.protobuf import floats, integer, message
from benchmarks import peers
from benchmarks.measure import Judge
from tests.support import METRICS, all_pairs, as_dtype, embeddings, good_params, stored, threshold

BASE, QUERIES = embeddings(8000, queries=1000)


@threshold
@pytest.mark.parametrize(
    ("metric", "bits", "reordering"), all_pairs(METRICS, [4, 8], [False, True])
)
def test_recall_matches_scanns_own_build(build, tmp_path, scann, metric, bits, reordering):
    params = ScannParams(
        metric=metric, n_leaves=40, pq_bits=bits, pq_dim=bits // 2, reordering_bf16=reordering,
        partitioning_eta=1 if metric == "l2" else 1.6,
    )  # fmt: skip
    np.save(tmp_path / "base.npy", BASE)
    peers.run("scann_build", tmp_path / "base.npy", tmp_path / "peer", params.model_dump_json())
    build(BASE, params, exports={"scann": tmp_path / "here"}, shard_rows=3000)
    found = scann(
        QUERIES, tmp_path / "peer", (tmp_path / "here").rename(tmp_path / "there"), probes=8
    )
    judge, (theirs, ours) = Judge(BASE, QUERIES, metric), found["ids"]
    assert judge.recall(ours) >= judge.recall(theirs) - 0.02  # ScaNN's own varies from run to run
    assert judge.recall(found["single"][1]) == pytest.approx(judge.recall(ours[:200]), abs=0.02)
    if reordering:
        sign = 1 if metric == "l2" else -1
        np.testing.assert_allclose(sign * found["scores"][1], judge.costs(ours), rtol=0.03)


@threshold
@pytest.mark.parametrize(
    ("rows", "dim", "dtype", "metric"),
    [
        (1, 8, "float32", "l2"),
        (2, 1, "int8", "ip"),
        (101, 15, "uint8", "l2"),
        (255, 31, "float16", "cosine"),
        (300, 2048, "int8", "ip"),
    ],
)
def test_odd_shapes_load(build, tmp_path, scann, rows, dim, dtype, metric):
    base, queries = (as_dtype(part, dtype) for part in embeddings(rows, dim, queries=20))
    folders = {bits: tmp_path / str(bits) for bits in (4, 8)}
    for bits, folder in folders.items():
        build(
            base,
            ScannParams(metric=metric, pq_bits=bits, reordering_bf16=True),
            exports={"scann": folder},
        )
    for ids in scann(queries, *folders.values())["ids"]:
        assert Judge(base, queries, metric).recall(ids) >= 0.95


@threshold
def test_data_too_far_out_for_bfloat16_is_reordered_in_float32(build, tmp_path, scann):
    base, queries = BASE + 1e3, QUERIES[:100] + 1e3
    index = build(base, good_params("scann"), exports={"scann": tmp_path / "out"})
    assert "too coarse" in index.info()["notices"][0]
    assert Judge(base, queries).recall(scann(queries, tmp_path / "out")["ids"][0]) >= 0.97


def test_cuvs_files(build, tmp_path):
    index = build(BASE, good_params("scann"), exports={"scann": tmp_path / "out"}, shard_rows=3000)
    expected = {
        "centers": ("centres", "<f4", (40, 32)),
        "datapoint_to_token": ("leaves", "<i4", (16_000,)),
        "pq_codebook": ("codebook", "<f4", (16, 32)),
        "hashed_dataset": ("codes", "u1", (8000, 16)),
        "hashed_dataset_soar": ("soar_codes", "u1", (8000, 16)),
        "bf16_dataset": ("bfloat16", "<i2", (8000, 32)),
    }
    for file, (array, dtype, shape) in expected.items():
        values = np.load(tmp_path / f"out/{file}.npy")
        assert (values.dtype, values.shape) == (dtype, shape)
        assert values.tobytes() == stored(index, array).tobytes()
    with (tmp_path / "out/cuvs_metadata.bin").open("rb") as file:
        scalars = [np.load(file) for _ in range(3)]
        assert (file.tell(), file.read()) == (396, b"")
    assert [(each.dtype.str, int(each)) for each in scalars] == [
        ("<i4", 1),
        ("<u4", 32),
        ("<u4", 2),
    ]


def test_protobuf_bytes():
    root = message(1, floats(2, np.array([1, 2]))), message(3, integer(5, 0))
    partitioner = integer(1, 1) + message(2, message(1, message(1, *root)))
    assert partitioner.hex() == "080112140a120a100a0a12080000803f000000401a022800"
    assert integer(33, 300).hex() == "8802ac02"
