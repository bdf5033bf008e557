"""Rows that lie in a file as they are: .fbin, .u8bin, .i8bin, .fvecs, .bvecs and their like."""

from __future__ import annotations

import math
import struct
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..files import Place, size_of
from .base import FileSource
from .choice import Wanted

WITH_HEADER = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}
WIDTH_IN_EACH_ROW = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}


class RawSource(FileSource):
    def __init__(
        self, path: Place, start: int, shape: tuple[int, ...], dtype: Any, counted: bool = False
    ) -> None:
        """If `counted`, each row starts with its width."""
        super().__init__(str(path), shape, np.dtype(dtype))
        self.path = path
        self._start = start
        self._stored = np.dtype(dtype)
        self._skip = 4 * counted
        self._stride = self._skip + math.prod(shape[1:]) * self._stored.itemsize
        if min(shape, default=0) < 0 or size_of(path) < start + self.rows * self._stride:
            raise InputError(
                f"{path} is cut short, or is not what its name says: its header claims the shape "
                f"{shape}, and it has {size_of(path):,} bytes; restore it"
            )

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self._stride), np.uint8)
        with self.path.open("rb") as file:
            file.seek(self._start + start * self._stride)
            if file.readinto(out.reshape(-1).data) < out.nbytes:
                raise InputError(f"{self.path} has been cut short; restore it")
        if self._skip and len(bad := np.flatnonzero(out[:, :4].view("<i4") != self.dim)):
            raise InputError(
                f"{self.where(start + bad[0])} does not have {self.dim} values; write it again"
            )
        return out[:, self._skip :].view(self._stored)[:, columns]


def open_raw(path: Place, wanted: Wanted) -> RawSource:
    wanted.require_whole(path)
    suffix, size = "." + path.name.rpartition(".")[2].lower(), size_of(path)
    dtype = np.dtype((WITH_HEADER | WIDTH_IN_EACH_ROW)[suffix])
    if size == 0:
        return RawSource(path, 0, (0,), dtype)
    with path.open("rb") as file:
        first, second = struct.unpack("<II", file.read(8).ljust(8, b"\xff"))
    if suffix in WITH_HEADER:
        source = RawSource(path, 8, (first, second), dtype)
        extra = size - 8 - first * second * dtype.itemsize
        extra *= suffix != ".ibin"  # ground truth may be followed by its distances
    else:
        rows, extra = divmod(size, 4 + first * dtype.itemsize)
        source = RawSource(path, 0, (rows, first), dtype, counted=True)
    if extra:
        raise InputError(
            f"{path} is not a whole {suffix} file: {extra:,} bytes are left over; check its type"
        )
    return source
