"""Zarr arrays, alone or in a group."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ...settings import unknown
from ..chunks import missing_chunk
from ..files import Place
from ..remote import Remote
from .base import FileSource


def _open_zarr(place: Place) -> Any:
    import zarr  # slow, and many jobs never need it

    if isinstance(place, Remote):
        return zarr.open(
            zarr.storage.ObjectStore(place.store, read_only=True), path=place.key, mode="r"
        )
    return zarr.open(place, mode="r")


class ZarrSource(FileSource):
    def __init__(self, path: Place, array: str | None) -> None:
        import zarr

        try:
            node = _open_zarr(path)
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

    def __getstate__(self) -> dict[str, Any]:
        """A worker opens it for itself, with its own credentials."""
        return {name: value for name, value in vars(self).items() if name != "_values"}

    @cached_property
    def _values(self) -> Any:
        return _open_zarr(self._folder)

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


def _choose_array(group: Any, path: Place, wanted: str | None) -> tuple[str, Any]:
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
