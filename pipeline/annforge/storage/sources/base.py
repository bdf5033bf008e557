"""A source is a small description that reads any range of rows."""

from __future__ import annotations

import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import google_crc32c
import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import Blocks, most_block_rows, overlaps
from ..files import Place, listing
from ..journal import key_of


class Source(ABC):
    path: Place | None = None
    shared = True  # False: it lives in this process, out of other workers' reach
    array: str | None = None
    streams = False  # True: a chunk can be read a little at a time
    chunk: tuple[int, ...] = (1, 1)  # rows and columns read as one, however few are wanted
    notices: list[str]  # for the client to print, once

    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.name, self.shape, self.notices = name, tuple(map(int, shape)), []
        self.rows, self.dim, *_ = *self.shape, 1, 1
        # .npy files know bfloat16 only as two raw bytes.
        self.converted = "bfloat16" if dtype.name in ("bfloat16", "void16") else None
        self.converted = "float64" if dtype.name == "float64" else self.converted
        own = dtype if dtype.isnative else dtype.newbyteorder("=")
        self.stored_bytes = dtype.itemsize
        self.dtype = np.dtype("float32") if self.converted else own

    @property
    def chunk_bytes(self) -> int:
        """Held while a block is read, besides the block."""
        held = most_block_rows(self.dim) if self.streams else self.chunk[0]
        return 2 * min(held, self.rows) * self.dim * self.stored_bytes

    @abstractmethod
    def _read(self, start: int, stop: int, columns: slice) -> Host: ...

    def read(self, start: int, stop: int, columns: slice = slice(None)) -> Host:
        return self._as_given(self._read(start, stop, columns)).reshape(stop - start, -1)

    def stretches(self, least: int) -> list[tuple[int, int]]:
        """All the rows, cut so that no chunk needs reading twice."""
        height = min(self.chunk[0], self.rows)
        return list(Blocks(self.rows, height * -(-least // height)))

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        """One stretch."""
        yield self.read(start, stop)

    def tolerant(self) -> Source:
        """One that gives NaN for a row that is null or ragged, instead of refusing it."""
        return self

    @property
    def parts(self) -> list[Source]:
        """The files of a folder or glob that hold rows, in order."""
        return [self]

    def of_parts(self, numbers: Sequence[int]) -> Source:
        """The same source, with only these of its parts. There must be at least one."""
        assert list(numbers) == [0]
        return self

    @property
    def files(self) -> list[tuple[str, int]]:
        """The name and length of each part."""
        return [(self.name, self.rows)]

    def where(self, row: int) -> str:
        names, lengths = zip(*self.files, strict=True)
        part, own, _ = next(overlaps(list(lengths), row, row + 1))
        return f"row {own} of {names[part]}"

    def _as_given(self, values: Host) -> Host:
        if values.dtype.name in ("bfloat16", "void16"):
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
        ends = self.read(start, min(stop, start + 64)), self.read(max(start, stop - 64), stop)
        values = np.concatenate(ends, dtype=np.float32)
        return f"{stop - start}x{self.dim}-{zlib.crc32(values.data):08x}"

    def identity(self) -> str:
        """It stays the same only while the rows do. Where that is unknown, it never does."""
        return uuid.uuid4().hex

    @property
    def places(self) -> list[Place]:
        """What a worker must be able to see."""
        return []

    def record(self) -> dict[str, Any]:
        """What a manifest keeps, to find these rows again."""
        return {"path": self.path and str(self.path), "array": self.array, "rows": self.rows}


class Computed(Source):
    """Rows that a function gives, such as those of a stored index."""

    def __init__(
        self, read: Callable[[int, int], Host], name: str, shape: tuple[int, int], dtype: Any
    ) -> None:
        super().__init__(name, shape, np.dtype(dtype))
        self._function = read

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return self._function(start, stop)[:, columns]


class Declared(Source):
    """A shape and a dtype, to plan with."""

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        raise InputError(f"{self.name} is only a shape; give a source to read rows from")


class ArraySource(Source):
    """A NumPy, Dask, Zarr or CuPy array, or anything else that slices like one."""

    shared = False

    def __init__(self, values: Any, name: str) -> None:
        super().__init__(name, tuple(values.shape), np.dtype(values.dtype))
        self._values = values
        self.chunk = getattr(values, "chunksize", None) or getattr(values, "chunks", None) or (1, 1)
        if not isinstance(self.chunk[0], int):  # xarray lists the size of every chunk
            self.chunk = values.data.chunksize

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return on_host(self._values[self._window(start, stop, columns)])

    def identity(self) -> str:
        if not isinstance(self._values, np.ndarray) or self.dtype.kind in "OT":
            return super().identity()
        blocks = (self.read(*block) for block in Blocks(self.rows, 1 + 2**20 // self.dim))
        sums = [google_crc32c.value(block.reshape(-1).view(np.uint8)) for block in blocks]
        return key_of(self.shape, self.dtype, sums)


def on_host(values: Any) -> Host:
    """Computed if it is lazy, and fetched if it is on a GPU."""
    values = values.compute() if hasattr(values, "compute") else values
    return np.asarray(values.get() if hasattr(values, "__cuda_array_interface__") else values)


class FileSource(Source):
    path: Place

    def identity(self) -> str:
        return key_of(self.path, self.array, listing(self.path))

    @property
    def places(self) -> list[Place]:
        return [self.path]
