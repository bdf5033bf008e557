"""A source is a small description that reads any range of rows."""

from __future__ import annotations

import copy
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host, ceil_div
from ..blocks import Blocks, most_block_rows, overlaps
from ..checksums import checksum
from ..files import Location, listing
from ..journal import key_of
from ..requests import read_ahead

VECTOR_DTYPES = ("float32", "float16", "int8", "uint8")
_MOST_SPANS = 2**16  # however many rows a header claims


def _is_bfloat16(dtype: np.dtype[Any]) -> bool:
    """.npy files know it only as two raw bytes."""
    return dtype.name in ("bfloat16", "void16") and not dtype.names


class Source(ABC):
    path: Location | None = None
    shared = True  # False: it lives in this process, out of other workers' reach
    array: str | None = None
    paths: tuple[str, ...] = ()  # if it was given as a list of them. Then `path` is only a glob.
    table: Any = None  # the `Table` that it is a column of
    streams = False  # True: a chunk can be read a little at a time
    chunk: tuple[int, ...] = (1, 1)  # rows and columns read as one, however few are wanted
    notices: list[str]  # for the client to print, once
    _nullable = _tolerant = False

    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.name, self.shape, self.notices = name, tuple(map(int, shape)), []
        self.rows, self.dim, *_ = *self.shape, 1, 1
        self.converted = "bfloat16" if _is_bfloat16(dtype) else None
        self.converted = "float64" if dtype.name == "float64" else self.converted
        native = dtype if dtype.isnative else dtype.newbyteorder("=")
        self.stored_bytes = dtype.itemsize
        self.dtype = np.dtype("float32") if self.converted else native

    @property
    def chunk_bytes(self) -> int:
        """The memory that reading a block takes, besides the block."""
        rows_read = most_block_rows(self.dim) if self.streams else self.chunk[0]
        return 2 * min(rows_read, self.rows) * self.dim * self.stored_bytes

    @abstractmethod
    def _read(self, start: int, stop: int, columns: slice) -> Host: ...

    def read(self, start: int, stop: int, columns: slice = slice(None)) -> Host:
        return self._as_given(self._read(start, stop, columns)).reshape(stop - start, -1)

    def read_each(self, ranges: Iterable[tuple[int, int]]) -> Iterator[Host]:
        """In object storage, later ranges are read while the caller works."""
        ranges = list(ranges)
        rows = max((stop - start for start, stop in ranges), default=0)
        held = rows * self.dim * max(self.stored_bytes, self.dtype.itemsize) + self.chunk_bytes
        return read_ahead(lambda each: self.read(*each), ranges, self.place, held)

    def chunk_spans(self, least: int) -> list[tuple[int, int]]:
        """All the rows, cut so that no chunk needs reading twice."""
        return list(Blocks(self.rows, self._whole_chunks(max(least, self.rows // _MOST_SPANS))))

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        """Reads one of the `chunk_spans`, in batches of about a block or a chunk."""
        batches = Blocks(stop - start, self._whole_chunks(most_block_rows(self.dim)))
        return self.read_each((start + first, start + last) for first, last in batches)

    def _whole_chunks(self, rows: int) -> int:
        height = min(self.chunk[0], self.rows)
        return height * ceil_div(rows, height)

    def tolerant(self) -> Source:
        """This source, but a null or ragged vector reads as NaN, and a null id as -1."""
        if not self._nullable:
            return self
        other = copy.copy(self)
        other._tolerant = True
        if self._holds_vectors:
            other.dtype = np.result_type(self.dtype, np.float16)
        elif self.dtype.kind in "iu":
            other.dtype = np.dtype(np.int64)
        return other

    @property
    def _holds_vectors(self) -> bool:
        return len(self.shape) == 2 and self.dtype.name in VECTOR_DTYPES

    def _with_nulls(self, values: Host, null: Host, first: int, problem: str) -> Host:
        """The rows from `first` on, of which those that `null` marks have no value."""
        if null.any() and not self._tolerant:
            remedy = (
                "fix it, or pass --on-bad-row skip" if self._holds_vectors else "give it a value"
            )
            raise InputError(f"{self.where(first + int(null.argmax()))} {problem}; {remedy}")
        if self.dtype == np.int64:
            values = self.as_int64(values, first, null)
        if not null.any():
            return values
        marker = {"f": np.nan, "i": -1}.get(self.dtype.kind, "")
        values = self._as_given(values).copy()
        values[null] = marker
        return values

    def as_int64(self, values: Host, first: int, null: Host | bool = False) -> Host:
        """Converts integers that start at the row `first`, and raises if any is too large."""
        if values.dtype.kind == "u" and values.itemsize == 8:
            large = (values > 2**63 - 1).reshape(len(values), -1).any(axis=1) & ~np.asarray(null)
            if large.any():
                row = int(large.argmax())
                raise InputError(
                    f"{self.where(first + row)} is {values[row].max()}; ids must fit in int64, so "
                    "give them as strings"
                )
        return values.astype(np.int64, copy=False)

    @property
    def parts(self) -> list[Source]:
        """The files of a folder or glob that hold rows, in order."""
        return [self]

    @property
    def files(self) -> list[tuple[str, int]]:
        """The name and length of each part."""
        return [(self.name, self.rows)]

    def where(self, row: int) -> str:
        names, lengths = zip(*self.files, strict=True)
        part, row_in_part, _ = next(overlaps(list(lengths), row, row + 1))
        return f"row {row_in_part} of {names[part]}"

    def _as_given(self, values: Host) -> Host:
        if _is_bfloat16(values.dtype):
            return (np.ascontiguousarray(values).view(np.uint16).astype(np.uint32) << 16).view(
                np.float32
            )
        with np.errstate(over="ignore"):  # too large a float64 becomes a bad row
            return np.ascontiguousarray(values, self.dtype)

    def _window(self, start: int, stop: int, columns: slice) -> tuple[slice, ...]:
        return (slice(start, stop), columns)[: len(self.shape)]

    def fingerprint(self, start: int = 0, stop: int | None = None) -> str:
        """Tells some rows from others by their shape, and by the first and last few."""
        stop = self.rows if stop is None else stop
        ends = (start, min(stop, start + 64)), (max(start, stop - 64), stop)
        values = np.concatenate(list(self.read_each(ends)), dtype=np.float32)
        return f"{stop - start}x{self.dim}-{zlib.crc32(values.data):08x}"

    def identity(self) -> str:
        """A key that changes when the rows do. If that cannot be known, it changes each time."""
        return uuid.uuid4().hex

    def _digest(self) -> str:
        """The identity of rows in memory, which takes a pass over them."""
        blocks = self.tolerant().read_each(Blocks(self.rows, 1 + 2**20 // self.dim))
        sums = [
            key_of(each.tolist()) if each.dtype.kind in "OT" else checksum(each) for each in blocks
        ]
        return key_of(self.shape, self.dtype, sums)

    @property
    def locations(self) -> list[Location]:
        """What a worker must be able to see."""
        return []

    @property
    def place(self) -> Location | None:
        """Where its reads go, if that is to storage."""
        return self.path

    def record(self) -> dict[str, Any]:
        """What a manifest keeps, to find these rows again."""
        place = {"path": self.path and str(self.path), "array": self.array, "rows": self.rows}
        return place | ({"paths": list(self.paths)} if self.paths else {})


class Computed(Source):
    """Rows that a function gives, such as those of a stored index."""

    def __init__(
        self,
        read: Callable[[int, int], Host],
        name: str,
        shape: tuple[int, int],
        dtype: Any,
        place: Location | None = None,
    ) -> None:
        super().__init__(name, shape, np.dtype(dtype))
        self._function, self._place = read, place

    @property
    def place(self) -> Location | None:
        return self._place

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return self._function(start, stop)[:, columns]


class Declared(Source):
    """A shape and a dtype, to plan with."""

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        raise InputError(f"{self.name} is only a shape; give a source to read rows from")


class FileSource(Source):
    path: Location

    def identity(self) -> str:
        return key_of(self.path, self.array, listing(self.path))

    @property
    def locations(self) -> list[Location]:
        return [self.path]
