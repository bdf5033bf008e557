"""The same vectors give the same index in every format, and a broken file is named."""

import struct

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import annforge
from annforge import InputError
from annforge.storage.sources import open_source
from tests.support import as_dtype, contents, embeddings, good_params, stored

# Whole numbers below 128 are exact in every dtype, bfloat16 too.
BASE = (as_dtype(embeddings(1100, 12)[0], "uint8") // 2).astype(np.float32)
NAMES = [f"doc-{row}-\u00e9" for row in range(1100)]


def lists(rows, kind=pa.list_, element="float32"):
    return pa.array(
        [None if row is None else list(row) for row in rows], kind(pa.type_for_alias(element))
    )


def parquet(path, column, **options):
    others = {"key": NAMES[: len(column)], "tokens": [[1, 2]] * len(column)}
    pq.write_table(pa.table({**others, "embedding": column}), path, **options)


def spark_vectors(path):
    fields = {"type": pa.array([1] * 1100, pa.int8()), "values": lists(BASE, element="float64")}
    parquet(path, pa.StructArray.from_arrays(list(fields.values()), list(fields)))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("train", data=BASE, chunks=(700, 5), compression="gzip")
        file["test"], file["neighbors"], file["distances"] = BASE[:5], np.c_[:5], np.zeros((5, 1))


def with_header(dtype):
    return lambda path: path.write_bytes(
        struct.pack("<II", *BASE.shape) + BASE.astype(dtype).tobytes()
    )


def with_widths(dtype):
    return lambda path: path.write_bytes(
        b"".join(b"\x0c\0\0\0" + r.tobytes() for r in BASE.astype(dtype))
    )


def like_xarray(path):
    group = zarr.create_group(path, zarr_format=2)
    group.create_array("emb", data=BASE, attributes={"_ARRAY_DIMENSIONS": ["row", "dim"]})
    group["row"], group["dim"] = np.arange(1100), np.arange(12)
    zarr.consolidate_metadata(path)


def parts(suffix, write):
    def make(folder):
        (folder / "day=2").mkdir(parents=True)
        for name, rows in {"1": BASE[:0], "2": BASE[:100], "10": BASE[100:]}.items():
            write(folder / f"day=2/part-{name}{suffix}", rows)
        for name in ("_SUCCESS", ".part-2.crc", "README.md", f"day=2/part-3{suffix}"):
            (folder / name).touch() if suffix != ".zarr" else None
        if suffix == ".npy":
            np.save(folder / "day=2/part-4.npy", np.empty(0))

    return make


FORMATS = {
    "a.npz": lambda path: np.savez(path, labels=np.arange(1100), emb=BASE),
    "packed.npz": lambda path: np.savez_compressed(path, BASE),
    "fortran.npz": lambda path: np.savez(path, np.asfortranarray(BASE.astype(">f8"))),
    "bfloat16.npy": lambda path: np.save(path, (BASE.view("u4") >> 16).astype("u2").view("V2")),
    "pandas.parquet": lambda path: parquet(path, lists(BASE, element="float64")),
    "groups.parquet": lambda path: parquet(path, lists(BASE, pa.large_list), row_group_size=130),
    "fixed.parquet": lambda path: parquet(path, lists(BASE, lambda t: pa.list_(t, 12))),
    "shorts.parquet": lambda path: parquet(path, lists(BASE.astype(int), element="int16")),
    "spark.snappy.parquet": spark_vectors,
    "no-suffix": spark_vectors,
    "ann.hdf5": hdf5,
    "a.fbin": with_header("<f4"),
    "a.fvecs": with_widths("<f4"),
    "xarray.zarr": like_xarray,
    "npy-folder": parts(".npy", np.save),
    "parquet-folder": parts(".parquet", lambda path, rows: parquet(path, lists(rows))),
    "zarr-folder": parts(
        ".zarr", lambda path, rows: zarr.create_array(path, data=rows, chunks=(64, 12))
    ),
}
BYTES = {"a.u8bin": with_header("u1"), "a.i8bin": with_header("i1"), "a.bvecs": with_widths("u1")}


@pytest.mark.parametrize("name", FORMATS | BYTES)
def test_the_same_index_directly_and_after_ingest(build, tmp_path, name):
    (FORMATS | BYTES)[name](path := tmp_path / name)
    rows = BASE.astype({"a.i8bin": "i1"}.get(name, "u1") if name in BYTES else "f4")
    annforge.ingest(path, tmp_path / "ingested.zarr")
    assert annforge.verify(tmp_path / "ingested.zarr")["ok"]
    sources = [rows, path, tmp_path / "ingested.zarr", *[path / "*/part-*"] * ("folder" in name)]
    indexes = [build(source, good_params("ivf-sq"), shard_rows=200) for source in sources]
    assert all(contents(index) == contents(indexes[0]) for index in indexes)
    assert (
        annforge.evaluate(indexes[-1].path)["recall"]
        == annforge.evaluate(indexes[1].path)["recall"]
        > 0.9
    )


def test_an_ann_benchmarks_file_has_queries_and_a_ground_truth(build, tmp_path):
    hdf5(path := tmp_path / "ann.hdf5")
    result = build(path, annforge.FlatParams()).evaluate(path, 1, ground_truth=path)
    assert (result["queries"], result["recall"]) == (5, 1)


@pytest.mark.parametrize(
    "name", [name for name in FORMATS if not name.endswith(("folder", "zarr"))]
)
def test_a_truncated_file_is_refused_at_once_by_name(tmp_path, name):
    FORMATS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=name):
        open_source(path)


def test_files_that_do_not_belong_together_are_named(tmp_path):
    np.save(tmp_path / "a.npy", BASE), np.save(tmp_path / "b.npy", BASE[:, 1:])
    with pytest.raises(InputError, match=r"b.npy has the shape \(1100, 11\)"):
        open_source(tmp_path)
    np.savez(tmp_path / "two.npz", title=BASE, body=BASE)
    with pytest.raises(InputError, match=r"holds .npy and .npz files"):
        open_source(tmp_path)
    with pytest.raises(InputError, match=r"found: body, title"):
        open_source(tmp_path / "two.npz")
    np.savez(tmp_path / "pickle.npz", np.array([[None]]))
    with pytest.raises(InputError, match="pickled"):
        open_source(tmp_path / "pickle.npz")
    with pytest.raises(InputError, match="the limit is 32,768"):
        open_source(np.ones((2, 40_000), "f4"))


def test_the_last_row_of_a_sparse_file_of_20_gb(tmp_path):
    with (tmp_path / "big.fbin").open("wb") as file:
        file.write(struct.pack("<II", 40_000_000, 128))
        file.seek(8 + 39_999_999 * 512)
        file.write(np.arange(128, dtype="<f4").tobytes())
    assert open_source(tmp_path / "big.fbin").read(39_999_999, 40_000_000).tolist() == [
        list(range(128))
    ]


@pytest.mark.parametrize(
    "name", ["a.fbin", "a.fvecs", "a.bvecs", "a.npz", "packed.npz", "bfloat16.npy"]
)
@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.integers(-120, 200), st.integers(0, 255)), max_size=4), st.integers(0, 60)
)
def test_fuzzed_files_are_read_or_refused(tmp_path_factory, name, changes, cut):
    path = tmp_path_factory.getbasetemp() / name
    (FORMATS | BYTES)[name](path)
    data = bytearray(path.read_bytes())
    for at, value in changes:
        data[at] = value
    path.write_bytes(data[: len(data) - cut * (cut % 3 == 0)])
    try:
        source = open_source(path)
        assert source.read(0, source.rows).size <= BASE.size * 4
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list])
@pytest.mark.parametrize("element", ["float32", "uint8"])
def test_null_and_ragged_rows_are_named_or_skipped(build, tmp_path, kind, element):
    rows = BASE.astype(element).tolist()
    rows[0], rows[700], rows[701][3] = None, rows[700][:5], None
    parquet(path := tmp_path / "a.parquet", lists(rows, kind, element), row_group_size=900)
    with pytest.raises(InputError, match=r"row 0 of .*a.parquet is null"):
        build(path, annforge.FlatParams())
    index = build(path, annforge.FlatParams(), ids="key", on_bad_row="skip", shard_rows=200)
    assert index.info()["sources"][0]["skipped"] == [0, 700, 701]
    np.testing.assert_array_equal(stored(index, "vectors"), np.delete(BASE, [0, 700, 701], axis=0))
    assert index.search(BASE[[1, 699, 702]], 1).ids[:, 0].tolist() == [
        NAMES[1],
        NAMES[699],
        NAMES[702],
    ]


def test_a_bad_row_is_named_by_its_own_file(build, tmp_path):
    (tmp_path / "parts").mkdir()
    (
        np.save(tmp_path / "parts/1.npy", BASE),
        np.save(tmp_path / "parts/2.npy", BASE[:9] * np.r_[:9][:, None]),
    )
    with pytest.raises(InputError, match=r"row 0 of .*2.npy is zero"):
        build(tmp_path / "parts", annforge.FlatParams(metric="cosine"))
