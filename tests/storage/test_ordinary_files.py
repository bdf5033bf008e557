"""A file that common tools write is read, or the message names the real cause."""

import errno
import gzip
import io
import pickle
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zarr

from annforge import InputError
from annforge.errors import UnreachableError
from annforge.storage.sources import open_source, without
from tests.storage import test_formats
from tests.storage.reading import ROWS, assert_rows, rows_in, write_parquet

SPARK_VECTOR = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def holding(data):
    return lambda path: path.write_bytes(data)


def columns(**values):
    return lambda path: write_parquet(path, None, **values)


def appended(write, *parts):
    def make(path):
        for part in parts:
            with path.open("ab") as file:
                write(file, part)

    return make


def as_parquet(file, rows):
    pq.write_table(pa.table({"e": list(rows)}), file)


def zipped_zarr(path):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=ROWS)


def torch_archive(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("archive/data.pkl", b"")


def long_member(path):
    np.save(data := io.BytesIO(), ROWS)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("e.npy", data.getvalue() + ROWS.tobytes())


def plug_in(path):
    with h5py.File(path, "w") as file:
        options = {"chunks": ROWS.shape, "compression": 40000, "allow_unknown_filter": True}
        dataset = file.create_dataset("e", ROWS.shape, "f4", **options)
        dataset.id.write_direct_chunk((0, 0), b"compressed")


def flipped_page(path):
    options = {"write_page_checksum": True, "compression": "none", "use_dictionary": False}
    data = write_parquet(path, options=options).read_bytes()
    path.write_bytes(data.replace(ROWS[9].tobytes(), ROWS[8].tobytes()))


def folder_of_orc(path):
    path.mkdir()
    (path / "part-0.orc").write_text("ORC")


REFUSED = {
    "a.json": (holding(b'[{"e": [1]}]'), "is JSON, which"),
    "a.txt": (holding(b"1 2"), "is plain text, which annforge does not"),
    "a.npy.gz": (holding(gzip.compress(b"\x93NUMPY")), "a compressed file.*; unpack it"),
    "pickle.npy": (holding(pickle.dumps(ROWS)), "is a pickle"),
    "page.parquet": (holding(b"<!DOCTYPE html>"), "is a web page"),
    "lfs.fbin": (holding(b"version https://git-lfs.github.com/spec/v1\n"), "run git lfs pull"),
    "a.bin": (holding(ROWS.tobytes()), "no format that annforge knows.*fbin"),
    "empty.parquet": (holding(b""), "is empty, with 0 bytes"),
    "a.pt": (torch_archive, "is a PyTorch file"),
    "a.zarr.zip": (zipped_zarr, "zipped Zarr store; unzip it"),
    "orc-folder": (folder_of_orc, "but ORC, which annforge does not read"),
    "csr.npz": (lambda path: np.savez(path, data=[1.0], indptr=[0, 1]), "sparse matrix"),
    "cube.npz": (lambda path: np.savez(path, e=ROWS[None]), r"e holds float32 .*\(1, 60, 4\)"),
    "plug-in.h5": (plug_in, "needs the HDF5 filter 40000.*install hdf5plugin"),
    "text.parquet": (columns(e=["[1, 2]"]), "e holds strings"),
    "int64.parquet": (columns(e=[[1, 2]]), "e holds lists of int64"),
    "nested.parquet": (columns(e=[[[1.0]]]), "e holds nested lists"),
    "wide.parquet": (columns(a=[1.0], b=[2.0]), "b holds float64; write .* one column"),
    "nulls.parquet": (columns(e=pa.array([None], pa.list_(pa.float32()))), "only nulls"),
    "sparse.parquet": (columns(e=[{"indices": [3], "values": [1.0]}]), "e holds sparse vectors"),
    "flipped.parquet": (flipped_page, "checksum"),
    # Each of these holds more than its header says.
    "twice.npy": (appended(np.save, ROWS, ROWS), "several arrays were saved to it"),
    "longer.npy": (
        appended(lambda file, write: write(file), lambda file: np.save(file, ROWS), ROWS.tofile),
        "960 bytes more than the shape",
    ),
    "longer.npz": (long_member, "e has 2,048 bytes, not 1,088"),
    "longer.fbin": (holding(struct.pack("<II", 30, 4) + ROWS.tobytes()), "counts every row"),
    "twice.parquet": (appended(as_parquet, ROWS, -ROWS), "several Parquet files end to end"),
    "grown.parquet": (appended(as_parquet, ROWS[:9], ROWS), "several Parquet files end to end"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_cause_is_named(tmp_path, name):
    write, cause = REFUSED[name]
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        rows_in(tmp_path / name)


def test_the_first_bytes_count_for_more_than_the_name(tmp_path):
    assert_rows(write_parquet(tmp_path / "a.npy"))
    with (tmp_path / "a.parquet").open("wb") as file:
        np.savez(file, ROWS)
    assert_rows(tmp_path / "a.parquet")


def test_an_empty_frame_among_the_parts(tmp_path):
    frame = pd.DataFrame({"e": list(ROWS)})
    for number, part in enumerate([frame[:0], pd.DataFrame(), frame]):
        part.to_parquet(tmp_path / f"{number}.parquet")
    assert_rows(tmp_path)
    assert_rows(frame["e"])


def test_sparse_vectors_are_made_dense(tmp_path):
    def sparse(indices, values, size=4):
        return {"type": 0, "size": size, "indices": indices, "values": values}

    good = [sparse([1, 3], [5, 6]), {"type": 1, "values": [1, 2, 3, 4]}, sparse([], [])]
    bad = [None, sparse([4], [1]), sparse([0], [1], 5), sparse([0, 1], [1]), sparse([0], [None])]
    path = write_parquet(tmp_path / "a", None, e=pa.array(good + bad + good, SPARK_VECTOR))
    dense = [[0, 5, 0, 6], [1, 2, 3, 4], [0, 0, 0, 0]]
    assert without(open_source(path), range(3, 8)).read(0, 6).tolist() == 2 * dense
    assert np.isnan(open_source(path).tolerant().read(3, 8)).all()


@pytest.mark.parametrize("by_columns", [False, True])
def test_an_npy_file_larger_than_memory(tmp_path, by_columns):
    shape = 2**34, 4  # 256 GB, nearly all of it a hole
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": by_columns, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.seek(2**38 - 4, 1)
        file.write(struct.pack("<f", 7))
    assert open_source(tmp_path / "a.npy").read(2**34 - 1, 2**34).tolist() == [[0, 0, 0, 7]]


def test_parquet_needs_no_pandas(tmp_path):
    rows = pa.array([[1, None], None, [2, 3]], pa.list_(pa.uint8()))
    path = write_parquet(tmp_path / "a.parquet", None, e=rows, id=[None, 1, 2], key=list("abc"))
    script = f"""if True:
        import sys
        from annforge.storage.sources import without, open_ids, open_source
        rows = open_source({str(path)!r})
        for each in (rows, open_ids("id", rows), open_ids("key", rows)):
            print(without(each, [0, 1]).read(0, 1).tolist())
        print("pandas" in sys.modules)"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.splitlines() == ["[[2, 3]]", "[[2]]", "[[b'c']]", "False"]


@pytest.mark.parametrize(
    "failure",
    [UnreachableError("no answer"), OSError(errno.EIO, "lost"), OSError(errno.ESTALE, "stale")],
)
@pytest.mark.parametrize(
    "name", ["a.npz", "packed.npz", "bfloat16.npy", "groups.parquet", "a.fbin"]
)
def test_storage_that_fails_at_any_read_is_not_called_damage(tmp_path, monkeypatch, name, failure):
    test_formats.FORMATS[name](tmp_path / name)
    left = [0]

    class Failing(io.FileIO):
        def readinto(self, buffer):
            left[0] -= 1
            if left[0] == -1:
                raise failure
            return super().readinto(buffer)

        def readall(self):
            return self.readinto(bytearray()) or super().readall()

    def opened(path, mode="r", *arguments, **options):
        ours = mode == "rb" and tmp_path in path.parents
        return io.BufferedReader(Failing(path)) if ours else real(path, mode, *arguments, **options)

    real = Path.open
    monkeypatch.setattr(Path, "open", opened)
    for reads in range(100):
        left[0] = reads
        try:
            assert_rows(tmp_path / name, test_formats.BASE)
        except OSError as error:
            assert error is failure
        else:
            break
    assert reads and left[0] >= 0  # it was struck at first, and no failure went unseen


@pytest.mark.parametrize("file", [".zgroup", "emb/.zarray", "emb/0.0"])
def test_nor_is_a_zarr_file_that_cannot_be_read(tmp_path, monkeypatch, file):
    test_formats.FORMATS["xarray.zarr"](tmp_path)

    def read_bytes(path, real=Path.read_bytes):
        if path == tmp_path / file:
            raise PermissionError(errno.EACCES, "not yours")
        return real(path)

    monkeypatch.setattr(Path, "read_bytes", read_bytes)
    with pytest.raises(PermissionError):
        rows_in(tmp_path)


def test_nor_is_a_read_that_fails_within_hdf5(tmp_path, monkeypatch):
    def visititems(*_):  # h5py gives an errno only to an OSError
        raise RuntimeError("Object visitation failed (errno = 5, error message = 'I/O error')")

    test_formats.FORMATS["ann.hdf5"](tmp_path / "a.h5")
    monkeypatch.setattr(h5py.File, "visititems", visititems)
    with pytest.raises(OSError) as raised:
        rows_in(tmp_path / "a.h5")
    assert raised.value.errno == errno.EIO
