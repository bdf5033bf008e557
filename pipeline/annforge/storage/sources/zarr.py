"""Zarr arrays, alone or in a group."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..chunks import missing_chunk
from ..files import Place, listing
from ..journal import key_of
from ..remote import Remote
from .base import FileSource
from .choice import Wanted


def open_zarr(place: Place, mode: Any = "r") -> Any:
    import zarr  # slow, and many jobs never need it

    if isinstance(place, Remote):
        return zarr.open(
            zarr.storage.ObjectStore(place.store, read_only=mode == "r"), path=place.key, mode=mode
        )
    return zarr.open(place, mode=mode)


class ZarrSource(FileSource):
    def __init__(self, path: Place, wanted: Wanted) -> None:
        import zarr

        try:
            node = open_zarr(path)
        except Exception as error:  # so does Zarr's metadata parser
            raise InputError(f"{path} is not a Zarr array or group ({error}); restore it") from None
        array = None
        if isinstance(node, zarr.Group):
            with warnings.catch_warnings(action="ignore"):  # about other files in the folder
                members = node.members(max_depth=None)
            found = {name: each for name, each in members if isinstance(each, zarr.Array)}
            array = wanted.among(
                path, found, [name for name, each in found.items() if each.ndim == 2]
            )
            node = found[array]
        else:
            wanted.require_whole(path)
        self.path, self.array, self._values = path, array, node
        self._folder = path / (array or "")
        super().__init__(str(self._folder), node.shape, node.dtype)
        self.chunk = node.chunks

    def identity(self) -> str:
        return key_of(self._folder, listing(self._folder))

    def __getstate__(self) -> dict[str, Any]:
        """A worker opens it for itself, with its own credentials."""
        return {name: value for name, value in vars(self).items() if name != "_values"}

    @cached_property
    def _values(self) -> Any:
        return open_zarr(self._folder)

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
