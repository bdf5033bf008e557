"""Rows that lie in a file as they are: .fbin, .u8bin, .i8bin, .fvecs, .bvecs and their like."""

from __future__ import annotations

import math
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host, ceil_div
from ..files import Location, size_of
from .base import FileSource
from .choice import ArrayChoice
from .formats import suffix_of

WITH_HEADER = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}
WIDTH_IN_EACH_ROW = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}


class RawSource(FileSource):
    def __init__(
        self, path: Location, start: int, shape: tuple[int, ...], dtype: Any, counted: bool = False
    ) -> None:
        """If `counted`, each row starts with its width."""
        super().__init__(str(path), shape, np.dtype(dtype))
        self.path = path
        self._start = start
        self._stored, size = np.dtype(dtype), size_of(path)
        self._skip = 4 * counted
        self._stride = self._skip + math.prod(shape[1:]) * self._stored.itemsize
        self.bytes_after = size - start - self.rows * self._stride
        if min(shape, default=0) < 0 or self.bytes_after < 0:
            raise InputError(
                f"{path} is cut short, or is not what its name says: its header claims the shape "
                f"{shape}, and it has {size:,} bytes; restore it"
            )
        self.notices = unwritten_rows(path, start, self.rows, self._stride)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self._stride), np.uint8)
        self._fill(out, start * self._stride)
        if self._skip and len(bad := np.flatnonzero(out[:, :4].view("<i4") != self.dim)):
            raise InputError(
                f"{self.where(start + bad[0])} does not have {self.dim} values; write it again"
            )
        return out[:, self._skip :].view(self._stored)[:, columns]

    def _fill(self, out: Host, offset: int) -> None:
        with self.path.open("rb") as file:
            file.seek(self._start + offset)
            if file.readinto(out.reshape(-1).data) < out.nbytes:
                raise InputError(f"{self.path} has been cut short; restore it")


def unwritten_rows(path: Location, start: int, rows: int, row_bytes: int) -> list[str]:
    """A notice if a whole row lies in a hole of a sparse file. It may also be one of real zeros."""
    if not isinstance(path, Path) or not row_bytes:
        return []
    with path.open("rb", buffering=0) as file, suppress(OSError):  # not every system can tell
        hole = file.seek(start, os.SEEK_HOLE)
        row = ceil_div(hole - start, row_bytes)
        file.seek(start + row * row_bytes)
        if row < rows and not any(file.read(row_bytes)):
            return [
                f"{path} is a sparse file, with a hole from row {row} on that reads as zeros; "
                "check that its writer finished"
            ]
    return []


def open_raw(path: Location, wanted: ArrayChoice) -> RawSource:
    wanted.require_whole(path)
    suffix, size = suffix_of(path.name), size_of(path)
    dtype = np.dtype((WITH_HEADER | WIDTH_IN_EACH_ROW)[suffix])
    if size == 0:
        return RawSource(path, 0, (0,), dtype)
    with path.open("rb") as file:
        first, second = struct.unpack("<II", file.read(8).ljust(8, b"\xff"))
    if suffix in WITH_HEADER:
        source = RawSource(path, 8, (first, second), dtype)
        extra = source.bytes_after
        if suffix == ".ibin" and extra == 4 * first * second:  # a ground truth's distances
            extra = 0
    else:
        rows, extra = divmod(size, 4 + first * dtype.itemsize)
        source = RawSource(path, 0, (rows, first), dtype, counted=True)
    if extra:
        raise InputError(
            f"{path} is not a whole {suffix} file: {extra:,} bytes are left over; check its type, "
            "and that its header counts every row"
        )
    return source
