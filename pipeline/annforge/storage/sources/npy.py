"""NumPy's .npy files."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..files import listing
from ..remote import Remote
from .base import FileSource


class RemoteNpySource(FileSource):
    def __init__(self, path: Remote) -> None:
        self.path, header = path, np.lib.format
        try:
            with path.open("rb") as file:
                first = header.read_magic(file) == (1, 0)
                read = header.read_array_header_1_0 if first else header.read_array_header_2_0
                (shape, by_columns, self._stored), self._start = read(file), file.tell()
            whole = listing(path)[""].size >= self._start + math.prod(shape) * self._stored.itemsize
        except OSError:
            raise
        except Exception:  # NumPy's header parser raises many kinds
            whole = False
        if not whole or by_columns or self._stored.hasobject:
            raise InputError(
                f"{path} is not a whole .npy file of numbers in C order; write it again"
            )
        super().__init__(str(path), shape, self._stored)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self.dim), self._stored)
        with self.path.open("rb") as file:
            file.seek(self._start + start * out[0].nbytes)
            if file.readinto(out.reshape(-1).view(np.uint8).data) < out.nbytes:
                raise InputError(f"{self.path} has been cut short; restore it")
        return out[:, columns]


class NpySource(FileSource):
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
