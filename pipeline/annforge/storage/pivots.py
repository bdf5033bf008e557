"""DiskANN's PQ pivots file, which builds read and exports write."""

from __future__ import annotations

import struct
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from .checksums import checksum
from .files import Location, location_of
from .receipts import write_output

CODEWORDS, MOST_CHUNKS = 256, 512
_PIVOTS, _ROTATION = "_pq_pivots.bin", "_pq_pivots.bin_rotation_matrix.bin"
_FIRST_OFFSET = 4096


class Pivots(NamedTuple):
    """A row x is encoded as (x - mean) @ rotation."""

    codebook: Host
    mean: Host
    bounds: Host
    rotation: Host | None = None


def matrix_header(rows: int, columns: int) -> bytes:
    return struct.pack("<ii", rows, columns)


def matrix(values: Any, dtype: str) -> bytes:
    """A table or a column, as DiskANN writes them."""
    table = np.asarray(values, dtype)
    return matrix_header(len(table), table.size // len(table)) + table.tobytes()


def write_pivots(prefix: Location, pivots: Pivots) -> None:
    parts = matrix(pivots.codebook, "<f4"), matrix(pivots.mean, "<f4"), matrix(pivots.bounds, "<u4")
    offsets = np.cumsum([_FIRST_OFFSET, *map(len, parts)])
    header = matrix(offsets, "<u8").ljust(_FIRST_OFFSET, b"\0")
    write_output(prefix.with_name(prefix.name + _PIVOTS), [header, *parts])
    if pivots.rotation is not None:
        write_output(prefix.with_name(prefix.name + _ROTATION), [matrix(pivots.rotation, "<f4")])


def _files(prefix: str) -> list[Location]:
    return [location_of(prefix.removesuffix(_PIVOTS) + end) for end in (_PIVOTS, _ROTATION)]


def pivot_checksums(prefix: str) -> list[int]:
    return [checksum(file.read_bytes()) for file in _files(prefix) if file.is_file()]


def read_pivots(prefix: str, dim: int) -> Pivots:
    path, rotation_path = _files(prefix)
    if not path.is_file():
        raise InputError(f"{path} does not exist; codebooks is a prefix, such as DIR/ann")
    try:
        data = path.read_bytes()
        offsets = _parse(data, 0, "<u8").ravel().tolist()
        codebook, mean = _parse(data, offsets[0], "<f4"), _parse(data, offsets[1], "<f4").ravel()
        bounds = _parse(data, offsets[-2], "<u4").ravel().astype(np.int64)
        rotation = _parse(rotation_path.read_bytes(), 0, "<f4") if rotation_path.exists() else None
        width = codebook.shape[1]
        if (len(codebook), len(mean), bounds[0], bounds[-1]) != (CODEWORDS, width, 0, width):
            raise ValueError("its tables disagree in size")
        if (np.diff(bounds) <= 0).any() or len(bounds) > MOST_CHUNKS + 1:
            raise ValueError(f"it needs 1 to {MOST_CHUNKS} chunks, in rising order")
        if rotation is not None and rotation.shape != (width, width):
            raise ValueError("the rotation beside it has another size")
    except (ValueError, IndexError, OverflowError, struct.error) as error:
        raise InputError(
            f"{path} is not a whole DiskANN pivots file ({error}); replace it"
        ) from None
    if width != dim:
        raise InputError(
            f"{path} is for {width} dimensions, but these rows are stored with {dim} (inner "
            "product adds one); give matching pivots, or leave codebooks out"
        )
    return Pivots(codebook, mean, bounds, rotation)


def _parse(data: bytes, offset: int, dtype: str) -> Host:
    rows, columns = struct.unpack_from("<II", data, offset)
    table = np.frombuffer(data, dtype, rows * columns, offset + 8).reshape(rows, columns)
    if not np.isfinite(table).all():
        raise ValueError("it holds NaN or infinity")
    return table.copy()
