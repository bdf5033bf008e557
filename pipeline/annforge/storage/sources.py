"""Where vectors come from. A source is a small description that reads any range of rows."""

from __future__ import annotations

import os
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..settings import unknown
from .blocks import overlaps
from .chunks import missing_chunk
from .files import local_path

_DTYPES = ("float32", "float16", "int8", "uint8")


class Source(ABC):
    path: Path | None = None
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


def on_host(values: Any) -> Host:
    """Computed if it is lazy, and fetched if it is on a GPU."""
    values = values.compute() if hasattr(values, "compute") else values
    return np.asarray(values.get() if hasattr(values, "__cuda_array_interface__") else values)


class NpySource(Source):
    path: Path

    def __init__(self, path: Path) -> None:
        self.path = path
        values = self._map()
        super().__init__(str(path), values.shape, values.dtype)

    def _map(self) -> Host:
        try:
            # Copy-on-write looks writable to Numba, and never changes the file.
            return np.lib.format.open_memmap(self.path, mode="c")
        except Exception as error:  # NumPy's header parser raises many kinds
            raise InputError(
                f"{self.path} is not a whole .npy file of numbers ({error}); "
                "write it again with numpy.save, or give a Zarr array"
            ) from None

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        # Mapped anew, so that pages are let go with the block.
        return self._map()[self._window(start, stop, columns)]


class ZarrSource(Source):
    path: Path

    def __init__(self, path: Path, array: str | None) -> None:
        import zarr  # slow, and many jobs never need it

        try:
            node = zarr.open(path, mode="r")
        except Exception as error:  # so does Zarr's metadata parser
            raise InputError(
                f"{path} is not a Zarr array or group ({error}); give one, or a .npy file"
            ) from None
        if isinstance(node, zarr.Group):
            array, node = _choose_array(node, path, array)
        elif array is not None:
            raise InputError(f"{path} is a single array, with no {array!r} in it; drop --array")
        self.path, self.array, self._values = path, array, node
        self._folder = path / (array or "")
        super().__init__(str(self._folder), node.shape, node.dtype)
        self.chunk = node.chunks

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        if missing := missing_chunk(self._values, self._folder, start, stop):
            raise InputError(
                f"{self.name} lacks the chunk {missing}; restore it or, if it really holds only "
                "fill values, write the array with config={'write_empty_chunks': True}"
            )
        try:
            return np.asarray(self._values[self._window(start, stop, columns)])
        except (MemoryError, OSError):
            raise
        except Exception as error:  # each codec has its own
            raise InputError(
                f"rows {start} to {stop - 1} of {self.name} are damaged ({error}); restore them"
            ) from None


def _choose_array(group: Any, path: Path, wanted: str | None) -> tuple[str, Any]:
    members = group.members(max_depth=None)
    arrays = {name: node for name, node in members if hasattr(node, "dtype")}
    if wanted is None:
        tables = sorted(name for name, node in arrays.items() if node.ndim == 2)
        if len(tables) != 1:
            found = ", ".join(tables) or "none"
            raise InputError(f"{path} must hold one 2-D array (found: {found}); use --array NAME")
        wanted = tables[0]
    if wanted.strip("/") not in arrays:
        raise unknown(f"array in {path}:", wanted, sorted(arrays))
    return wanted.strip("/"), arrays[wanted.strip("/")]


def open_source(source: Any, array: str | None = None, name: str = "the source") -> Source:
    """Vectors, a row for each."""
    found = open_array(source, array, name)
    if 0 in found.shape:
        raise InputError(
            f"{found.name} is empty (shape {found.shape}); it needs at least one vector"
        )
    if len(found.shape) != 2:
        raise InputError(f"{found.name} has shape {found.shape}; reshape it to (rows, dimensions)")
    if found.dtype.name not in _DTYPES:
        raise InputError(f"{found.name} holds {found.dtype}; convert it to {', '.join(_DTYPES)}")
    return found


def open_ids(ids: Any, beside: Source) -> Source:
    """An id for each row of a source: an array, its path, or its name in the source's group."""
    in_group = beside.path and beside.array and isinstance(ids, str) and not os.path.isabs(ids)
    if in_group and (os.path.exists(f"{beside.path}/{ids}") or not os.path.exists(ids)):
        found = open_array(beside.path, ids, "the ids")
    else:
        listed = isinstance(ids, list | tuple | range)
        found = open_array(np.asarray(ids) if listed else ids, None, "the ids")
    if found.dtype.kind not in "iu":
        raise InputError(f"{found.name} holds {found.dtype}; give ids as integers")
    if found.shape not in ((beside.rows,), (beside.rows, 1)):
        raise InputError(
            f"{found.name} has shape {found.shape}; give an id for each of {beside.rows:,} rows"
        )
    return found


def open_array(source: Any, array: str | None, name: str) -> Source:
    if isinstance(source, str | os.PathLike):
        path = local_path(source)
        if not os.path.exists(path):
            raise InputError(f"{path} does not exist; give a Zarr array or a .npy file as {name}")
        if path.is_dir():
            return ZarrSource(path, array)
        if not path.is_file():
            raise InputError(f"{path} is not a regular file; save {name} to one first")
    if array is not None:
        raise InputError(f"{name} is a single array, with no {array!r} in it; drop --array")
    if isinstance(source, str | os.PathLike):
        return NpySource(path)
    zarr = sys.modules.get("zarr")
    if (
        zarr
        and isinstance(source, zarr.Array)
        and isinstance(source.store, zarr.storage.LocalStore)
    ):
        return ZarrSource(local_path(source.store.root / source.path), None)
    if not hasattr(source, "shape") or not hasattr(source, "dtype"):
        try:
            source = np.asarray(source, np.float32)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a path, or a 2-D array of numbers") from None
    if any(size != size for size in source.shape):
        raise InputError(f"{name} has an unknown length; call its compute_chunk_sizes() first")
    return ArraySource(source, name)
