"""A source is a small description that reads any range of rows."""

from __future__ import annotations

import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import google_crc32c
import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import Blocks, overlaps
from ..files import Place, listing
from ..journal import key_of


class Source(ABC):
    path: Place | None = None
    shared = True  # False: it lives in this process, out of other workers' reach
    array: str | None = None
    chunk: tuple[int, ...] = (1, 1)  # rows and columns read as one, however few are wanted

    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.name, self.shape = name, tuple(map(int, shape))
        self.rows, self.dim, *_ = *self.shape, 1, 1
        self.stored_bytes, self.is_float64 = dtype.itemsize, dtype.name == "float64"
        self.dtype = np.dtype("float32") if self.is_float64 else dtype.newbyteorder("=")

    @property
    def chunk_bytes(self) -> int:
        """Held while a block is read, besides the block."""
        return 2 * min(self.chunk[0], self.rows) * self.dim * self.stored_bytes

    @abstractmethod
    def _read(self, start: int, stop: int, columns: slice) -> Host: ...

    def read(self, start: int, stop: int, columns: slice = slice(None)) -> Host:
        with np.errstate(over="ignore"):  # too large a float64 becomes a bad row
            values = np.ascontiguousarray(self._read(start, stop, columns), self.dtype)
        return values.reshape(stop - start, -1)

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

    def record(self) -> dict[str, Any]:
        """What a manifest keeps, to find these rows again."""
        return {"path": self.path and str(self.path), "array": self.array, "rows": self.rows}


class Joined(Source):
    """Sources laid end to end, in one dtype."""

    def __init__(self, parts: Sequence[Source], dtype: Any = None) -> None:
        dtypes = {part.dtype for part in parts}
        dtype = np.dtype(dtype or (dtypes.pop() if len(dtypes) == 1 else np.float32))
        shape = sum(part.rows for part in parts), parts[0].dim
        super().__init__(" + ".join(part.name for part in parts), shape, dtype)
        self._parts, self.shared = parts, all(part.shared for part in parts)
        self.chunk = max(part.chunk for part in parts)

    @property
    def chunk_bytes(self) -> int:
        return max(part.chunk_bytes for part in self._parts)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        ranges = overlaps([part.rows for part in self._parts], start, stop)
        read = [self._parts[part].read(first, last, columns) for part, first, last in ranges]
        return read[0] if len(read) == 1 else np.concatenate(read)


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
        if not isinstance(self._values, np.ndarray):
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
        return key_of(self.path, self.array, listing(self.path / (self.array or "")))
