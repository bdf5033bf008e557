"""NumPy's .npy and .npz files. Neither is ever unpickled."""

from __future__ import annotations

import math
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import Blocks, most_block_rows
from ..files import Location
from ..requests import concurrently
from .base import FileSource
from .choice import ArrayChoice, Member
from .failures import parsing, reading
from .formats import refuse_archive
from .raw import RawSource

_MAGIC = b"\x93NUMPY"


class _Header(NamedTuple):
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    size: int

    @classmethod
    def read(cls, file: IO[bytes]) -> _Header:
        npy = np.lib.format
        is_first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        return cls(*read(file), file.tell())

    @property
    def end(self) -> int:
        return self.size + math.prod(self.shape) * self.dtype.itemsize

    def require_plain(self, name: str) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{name} holds pickled objects, which are never loaded; save vectors with "
                "np.stack, and strings with astype(str)"
            )


def open_npy(path: Location, wanted: ArrayChoice) -> FileSource:
    wanted.require_whole(path)
    with reading(path, ".npy") as file:
        header = _Header.read(file)
        header.require_plain(str(path))
        file.seek(header.end)
        after = file.read(len(_MAGIC))
    try:
        source = NpySource(path, header)
    except InputError:
        raise InputError(
            f"{path} is not a whole .npy file: it is too short for the shape {header.shape} in "
            "its header; restore it"
        ) from None
    if after:
        cause = "several arrays were saved to it" if after == _MAGIC else "rows may have been added"
        raise InputError(
            f"{path} has {source.bytes_after:,} bytes more than the shape {header.shape} in its "
            f"header needs, so {cause}; save all the rows as one array, or as a folder of files"
        )
    return source


def open_npz(path: Location, wanted: ArrayChoice) -> FileSource:
    with reading(path, ".npz") as file, zipfile.ZipFile(file) as archive:
        members = {
            each.filename[:-4]: each
            for each in archive.infolist()
            if each.filename.endswith(".npy")
        }
        if not members:
            refuse_archive(path, archive.namelist())
        headers = {name: _Header.read(archive.open(member)) for name, member in members.items()}
        name = wanted.among(path, {name: Member.of(each) for name, each in headers.items()})
        member, header = members[name], headers[name]
        header.require_plain(f"{path}:{name}")
        if member.file_size != header.end:
            raise ValueError(f"{name} has {member.file_size:,} bytes, not {header.end:,}")
        source: FileSource = PackedSource(path, header)
        if member.compress_type == zipfile.ZIP_STORED and not header.by_columns:
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            source = RawSource(path, start + header.size, header.shape, header.dtype)
    source.array = name
    return source


class PackedSource(FileSource):
    """A member of an archive that can only be read from its start."""

    def __init__(self, path: Location, header: _Header) -> None:
        super().__init__(str(path), header.shape, header.dtype)
        self.path, self._header = path, header
        self.chunk, self.streams = (self.rows, self.dim), not header.by_columns

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        dtype, row_bytes = self._header.dtype, self.dim * self.stored_bytes
        with (
            reading(self.path, ".npz") as file,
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


class NpySource(RawSource):
    def __init__(self, path: Location, header: _Header) -> None:
        super().__init__(path, header.size, header.shape, header.dtype)
        self._by_columns = header.by_columns and self.dim > 1
        self.notices = [] if self._by_columns else self.notices

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        if not isinstance(self.path, Path):
            read = self._gather if self._by_columns else super()._read
            return read(start, stop, columns)
        # Mapped anew, so that pages are let go with the block.
        with parsing(f"{self.path} has been cut short", "restore it"):
            if self._by_columns:
                whole = np.memmap(self.path, self._stored, "r", self._start, self.shape, "F")
                return np.array(whole[start:stop, columns], order="C")
            # Copy-on-write looks writable to Numba, and never changes the file. It counts
            # as memory, so only these rows are mapped.
            offset, shape = self._start + start * self._stride, (stop - start, self.dim)
            return np.memmap(self.path, self._stored, "c", offset, shape)[:, columns]

    def _gather(self, start: int, stop: int, columns: slice) -> Host:
        """A range of each column."""
        offsets = [(each * self.rows + start) * self.stored_bytes for each in range(self.dim)]
        out = np.empty((len(offsets[columns]), (stop - start) * self.stored_bytes), np.uint8)
        ranges = zip(out, offsets[columns], strict=True)
        concurrently(lambda each: self._fill(*each), ranges, self.path)
        return out.view(self._stored).T
