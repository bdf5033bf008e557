"""NumPy's .npy and .npz files. Neither is ever unpickled."""

from __future__ import annotations

import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import Blocks, most_block_rows
from ..files import Place
from .base import FileSource
from .choice import Wanted
from .raw import RawSource


class _Header(NamedTuple):
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    size: int

    @classmethod
    def read(cls, file: IO[bytes]) -> _Header:
        npy = np.lib.format
        read = (
            npy.read_array_header_1_0
            if npy.read_magic(file) == (1, 0)
            else npy.read_array_header_2_0
        )
        return cls(*read(file), file.tell())


@contextmanager
def _parsing(path: Place, suffix: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # NumPy's header parser raises many kinds
        if isinstance(error, OSError) and not isinstance(path, Path):
            raise
        raise InputError(
            f"{path} is not a whole {suffix} file of numbers ({error}); write it again, or give "
            "Zarr, Parquet, HDF5, .fbin or .fvecs"
        ) from None


def open_npy(path: Place, wanted: Wanted) -> FileSource:
    wanted.require_whole(path)
    if isinstance(path, Path):
        return NpySource(path)
    with _parsing(path, ".npy"), path.open("rb") as file:
        header = _Header.read(file)
        if header.by_columns or header.dtype.hasobject:
            raise ValueError("in object storage it must be plain values in C order")
    return RawSource(path, header.size, header.shape, header.dtype)


def open_npz(path: Place, wanted: Wanted) -> FileSource:
    with _parsing(path, ".npz"), path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = {
            each.filename[:-4]: each
            for each in archive.infolist()
            if each.filename.endswith(".npy")
        }
        headers = {name: _Header.read(archive.open(member)) for name, member in members.items()}
        name = wanted.among(
            path, headers, [name for name, each in headers.items() if len(each.shape) == 2]
        )
        member, header = members[name], headers[name]
        if header.dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects")
        source: FileSource = PackedSource(path, header)
        if member.compress_type == zipfile.ZIP_STORED and not header.by_columns:
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            source = RawSource(path, start + header.size, header.shape, header.dtype)
    source.array = name
    return source


class PackedSource(FileSource):
    """A member of an archive that can only be read from its start."""

    def __init__(self, path: Place, header: _Header) -> None:
        super().__init__(str(path), header.shape, header.dtype)
        self.path, self._header = path, header
        self.chunk, self.streams = (self.rows, self.dim), not header.by_columns

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        dtype, row_bytes = self._header.dtype, self.dim * self.stored_bytes
        with (
            _parsing(self.path, ".npz"),
            self.path.open("rb") as file,
            zipfile.ZipFile(file) as archive,
            archive.open(f"{self.array}.npy") as member,
        ):
            member.seek(self._header.size + start * row_bytes * self.streams)
            if not self.streams:
                values = np.frombuffer(member.read(), dtype).reshape(self.dim, self.rows)
                yield self._as_given(values.T[start:stop])
                return
            for size in Blocks(stop - start, most_block_rows(self.dim)).sizes:
                yield self._as_given(
                    np.frombuffer(member.read(size * row_bytes), dtype).reshape(size, self.dim)
                )

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return np.concatenate(list(self.stream(start, stop)))[:, columns]


class NpySource(FileSource):
    path: Path

    def __init__(self, path: Path) -> None:
        self.path = path
        values = self._map()
        super().__init__(str(path), values.shape, values.dtype)

    def _map(self) -> Host:
        with _parsing(self.path, ".npy"):
            # Copy-on-write looks writable to Numba, and never changes the file.
            return np.lib.format.open_memmap(self.path, mode="c")

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        # Mapped anew, so that pages are let go with the block.
        return self._map()[self._window(start, stop, columns)]
