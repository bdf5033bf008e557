"""HDF5 datasets, such as those of ann-benchmarks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...kernels.arrays import Host
from ..files import Place
from .base import FileSource
from .choice import Wanted, require_reader


class Hdf5Source(FileSource):
    def __init__(self, path: Place, wanted: Wanted) -> None:
        require_reader("h5py", path, "hdf5")
        self.path, found = path, dict[str, Any]()
        with self._open() as file:
            file.visititems(
                lambda name, node: found.update({name: node} if hasattr(node, "ndim") else {})
            )
            self.array = wanted.among(
                path, found, [name for name, each in found.items() if each.ndim == 2]
            )
            dataset = found[self.array]
            super().__init__(f"{path}:{self.array}", dataset.shape or (), dataset.dtype)
            self.chunk = dataset.chunks or (1, 1)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        with self._open() as file:
            return file[self.array][self._window(start, stop, columns)]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import h5py

        with ExitStack() as stack:
            place = (
                self.path
                if isinstance(self.path, Path)
                else stack.enter_context(self.path.open("rb"))
            )
            try:
                yield stack.enter_context(h5py.File(place, "r", locking=False))
            except (OSError, RuntimeError, KeyError) as error:
                raise InputError(
                    f"{self.path} is not a whole HDF5 file ({error}); restore it"
                ) from None
