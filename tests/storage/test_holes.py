"""What was never written, or is stored as a code, is never taken for a row."""

import os
import shutil
import tracemalloc
from contextlib import nullcontext

import dask.array
import h5py
import numpy as np
import pytest
import xarray
import zarr
from zarr.codecs import ShardingCodec, TransposeCodec

from annforge import FlatParams, InputError
from annforge.storage.sources import open_source, without
from tests.storage.reading import ROWS, assert_rows, ids_in, rows_in
from tests.support import stored

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Zarr's, on what it may change
LAYOUTS = {
    "chunks": {"chunks": (10, 2)},
    "Zarr 2": {"chunks": (10, 2), "zarr_format": 2},
    "shards": {"chunks": (5, 2), "shards": (40, 4)},
    "another fill value": {"chunks": (5, 2), "shards": (40, 4), "fill_value": 7},
    "transposed shards": {
        "chunks": (40, 4),
        "filters": [TransposeCodec(order=(1, 0))],
        "serializer": ShardingCodec(chunk_shape=(2, 2)),
    },
}


def with_hole(store, dtype="f4", **layout):
    """Rows 50 to 59 lack their last two values."""
    array = zarr.create_array(store, shape=ROWS.shape, dtype=dtype, **layout)
    array[:50], array[50:, :2] = ROWS[:50], ROWS[50:, :2]
    return array


@pytest.mark.parametrize("dtype", ["f4", "u1"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_hole_is_refused_and_written_fill_values_are_not(tmp_path, layout, dtype):
    array = with_hole(tmp_path, dtype, **LAYOUTS[layout])
    np.testing.assert_array_equal(open_source(tmp_path).read(3, 50), ROWS[3:50])
    with pytest.raises(InputError, match=r"lacks (a|the) chunk.*write_empty_chunks"):
        open_source(tmp_path).read(47, 52)
    array.with_config({"write_empty_chunks": True})[50:] = array.fill_value
    assert_rows(tmp_path, np.r_[ROWS[:50], np.full((10, 4), array.fill_value)])


def by_xarray(path, **options):
    return xarray.open_dataset(path.parent, engine="zarr", consolidated=False, **options)["e"]


HOLDERS = {
    "dask": lambda path: dask.array.from_zarr(path),
    "dask, inline": lambda path: dask.array.from_zarr(path, inline_array=True),
    "dask, computed": lambda path: (dask.array.from_zarr(path) * 2).rechunk(25) / 2,
    "xarray": by_xarray,
    "xarray, picked": lambda path: by_xarray(path)[np.arange(60), [0, 1, 2, 3]],
    "xarray on dask": lambda path: by_xarray(path, chunks={}),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_hole_beneath_dask_or_xarray(tmp_path, holder):
    zarr.create_group(tmp_path)
    array = with_hole(tmp_path / "e", chunks=(10, 2), dimension_names=["row", "dim"])
    given = HOLDERS[holder](tmp_path / "e")
    assert_rows(given[:50], ROWS[:50])
    with pytest.raises(InputError, match=r"Zarr array .*/e\b.* lacks a chunk"):
        rows_in(given)
    assert not np.asarray(given)[50:, 2:].any()  # the user's own array is as it was
    array[:] = ROWS
    assert_rows(HOLDERS[holder](tmp_path / "e"))


def test_a_hole_in_a_store_that_has_no_path():
    with pytest.raises(InputError, match="lacks a chunk in rows 0 to 59"):
        rows_in(with_hole({}, **LAYOUTS["shards"]))


def test_holes_of_nan_are_bad_rows_and_those_of_a_filter_are_false(build, tmp_path):
    with_hole(tmp_path / "rows", fill_value=np.nan, **LAYOUTS["shards"])
    index = build(tmp_path / "rows", FlatParams(), on_bad_row="skip")
    np.testing.assert_array_equal(stored(index, "vectors"), ROWS[:50])
    zarr.create_array(tmp_path / "bits", data=np.uint32([0, 2]), chunks=(1,), shards=(2,))
    assert index.search(ROWS[0], 2, filter=tmp_path / "bits").ids.tolist() == [[33, -1]]


@pytest.mark.parametrize("version", [2, 3])
def test_stale_metadata(tmp_path, version):
    array = zarr.create_group(tmp_path, zarr_format=version).create_array(
        "deep/e", data=ROWS[:40], chunks=(20, 4)
    )
    zarr.consolidate_metadata(tmp_path, "deep"), zarr.consolidate_metadata(tmp_path)
    header = tmp_path / "deep/e" / {2: ".zarray", 3: "zarr.json"}[version]
    short = header.read_bytes()
    array.append(ROWS[40:])
    assert_rows(tmp_path)
    header.write_bytes(short)
    with pytest.raises(InputError, match=r"beyond the shape \(40, 4\)"):
        open_source(tmp_path)


@pytest.mark.parametrize("form", ["zarr", "h5"])
def test_a_header_that_claims_a_trillion_rows(build, tmp_path, monkeypatch, form):
    path, layout = tmp_path / f"a.{form}", {"shape": (10**12, 4), "dtype": "f4", "chunks": (60, 4)}
    if form == "zarr":
        zarr.create_array(path, **layout)[:60] = ROWS
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("e", fillvalue=np.nan, **layout)[:60] = ROWS
    build(ROWS, FlatParams(), on_bad_row="skip")  # so that loading kernels is not counted
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"needs about .* of disk|lacks the chunk"):
            build(path, FlatParams())
        monkeypatch.setattr("annforge.runtime.budget.free_bytes", lambda _: None)  # as on S3
        with pytest.raises(InputError, match=r"lacks the chunk|too many to skip"):
            build(path, FlatParams(), on_bad_row="skip")
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.5, "add_offset": -3, "_FillValue": -99},
        {"dtype": "u1", "add_offset": -1, "_FillValue": 0},
        {"_FillValue": -9999.0},
        {"dtype": "f8", "missing_value": -0.1, "_FillValue": None},
    ],
)
def test_packed_values_are_those_that_xarray_gives(tmp_path, version, encoding):
    rows = ROWS.copy()
    rows[7, 2] = np.nan
    written = xarray.Dataset({"e": (("row", "dim"), rows)})
    written.to_zarr(tmp_path, mode="w", zarr_format=version, encoding={"e": encoding})
    for given in (tmp_path, zarr.open_array(tmp_path / "e")):
        with pytest.raises(InputError, match=r"row 7 of .* holds the _FillValue"):
            rows_in(given)
    source = open_source(tmp_path)
    assert np.isnan(source.tolerant().read(0, 60)).any(axis=1).nonzero()[0].tolist() == [7]
    np.testing.assert_array_equal(without(source, [7]).read(0, 59), np.delete(ROWS, 7, axis=0))


def test_packed_values_and_null_ids_in_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file["e"], file["id"] = ROWS.astype("u1").view("i1"), np.arange(60, dtype="u4")
        file["e"].attrs.update(scale_factor=np.float32([0.25]), _Unsigned=np.bytes_("true"))
        file["id"].attrs["_FillValue"] = np.uint32([9])
        assert_rows(file["e"], ROWS / 4)
    assert_rows(path, ROWS / 4)
    assert "scale_factor" in open_source(path).converted
    with pytest.raises(InputError, match=r"row 9 of .*a.nc:id holds the _FillValue"):
        ids_in("id", path)


@pytest.mark.parametrize(
    ("layout", "problem"),
    [
        ({"chunks": (10, 2)}, "the chunk at row 50 was never written"),
        ({"chunks": (10, 2), "compression": "gzip"}, "the chunk at row 50 was never written"),
        ({}, "it was created, but never written"),
    ],
)
def test_hdf5_that_was_never_written(tmp_path, layout, problem):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("e", ROWS.shape, "f4", **layout)
        if layout:
            dataset[:50], dataset[50:, :2] = ROWS[:50], ROWS[50:, :2]
            assert_rows(dask.array.from_array(dataset, 10)[:50], ROWS[:50])
        file.flush()
        for given in (path, dataset, dask.array.from_array(dataset, 10)):
            with pytest.raises(InputError, match=problem):
                rows_in(shutil.copy(path, tmp_path / "copy.h5") if given is path else given)
        dataset[:] = 0
    assert_rows(path, 0 * ROWS)


def virtual(folder, *ranges):
    layout = h5py.VirtualLayout(ROWS.shape, "f4")
    for start, stop in ranges:
        with h5py.File(folder / f"{start}.h5", "w") as file:
            file["e"] = ROWS[start:stop]
        layout[start:stop] = h5py.VirtualSource(f"{start}.h5", "e", (stop - start, 4))
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("e", layout)
    return folder / "all.h5"


def test_virtual_datasets(tmp_path):
    with pytest.raises(InputError, match="some of its values have no source"):
        rows_in(virtual(tmp_path, (0, 30), (29, 59)))
    assert_rows(path := virtual(tmp_path, (0, 30), (30, 60)))
    opened = open_source(path)
    with h5py.File(tmp_path / "30.h5", "w") as file:
        file.create_dataset("e", (30, 4), "f4")
    with pytest.raises(InputError, match=r"rows 30 to 59 come from 30.h5:e.* never written"):
        rows_in(path)
    (tmp_path / "30.h5").unlink()
    with pytest.raises(InputError, match=r"30.h5:e, and that file is missing"):
        opened.read(25, 35)


def test_values_in_an_external_file_that_is_cut_short(tmp_path):
    (raw := tmp_path / "raw").write_bytes(ROWS.tobytes())
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("e", ROWS.shape, "f4", external=raw)
    assert_rows(path)
    raw.write_bytes(ROWS[:59].tobytes())
    with pytest.raises(InputError, match="raw, which is missing or cut short"):
        rows_in(path)


def test_a_file_that_was_allocated_and_not_filled_gets_a_notice(tmp_path):
    rows = np.lib.format.open_memmap(path := tmp_path / "a.npy", "w+", "f4", (2**20, 4))
    rows[:60] = ROWS
    rows.flush()
    if path.stat().st_blocks * 512 >= rows.nbytes:
        pytest.skip("this file system has no sparse files")
    assert "check that its writer finished" in open_source(path).notices[0]
    np.save(tmp_path / "b.npy", ROWS)
    assert not open_source(tmp_path / "b.npy").notices


@pytest.mark.parametrize("dtype", ["f4", "u1"])
@pytest.mark.parametrize("wrap", [lambda rows: rows, dask.array.from_array])
def test_masked_values_make_bad_rows(build, dtype, wrap):
    rows = wrap(np.ma.masked_equal(ROWS.astype(dtype), 30))
    with pytest.raises(InputError, match="row 7 of the source is masked"):
        build(rows, FlatParams())
    index = build(rows, FlatParams(), on_bad_row="skip")
    expected = np.delete(ROWS, 7, axis=0).astype(dtype)
    np.testing.assert_array_equal(stored(index, "vectors"), expected, strict=True)


@pytest.mark.parametrize("endian", ["little", "big"])
@pytest.mark.parametrize("extra_bytes", [0, -3, 3])
def test_uncompressed_chunks(tmp_path, endian, extra_bytes):
    """Those that are as they would lie in memory are read without Zarr."""
    rows, path = np.arange(300, dtype=np.float32).reshape(100, 3), tmp_path / "rows.zarr"
    codec = zarr.codecs.BytesCodec(endian=endian)
    zarr.create_array(path, data=rows, chunks=(16, 3), serializer=codec, compressors=None)
    os.truncate(path / "c/2/0", 16 * 12 + extra_bytes)
    source = open_source(path)
    np.testing.assert_array_equal(source.read(50, 100), rows[50:])
    np.testing.assert_array_equal(source.read(5, 31, slice(1, 3)), rows[5:31, 1:])
    with pytest.raises(InputError, match="are damaged") if extra_bytes else nullcontext():
        np.testing.assert_array_equal(source.read(0, 100), rows)
