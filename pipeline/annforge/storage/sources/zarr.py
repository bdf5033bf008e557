"""Zarr arrays, alone or in a group."""

from __future__ import annotations

import re
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..chunks import (
    Window,
    has_raw_rows,
    has_zarr_hole,
    missing_chunk,
    read_raw_rows,
    surplus_chunk,
)
from ..files import Location, listing
from ..journal import key_of
from ..remote import Remote
from .base import FileSource, Source
from .choice import FILTER, ArrayChoice, Member
from .failures import parsing
from .packing import Packing, unpacked

_PLAIN_NAME = re.compile(r"[\w-]+(/[\w-]+)*")
HOLE_REMEDY = (
    "restore it or, if it really holds only fill values, write the array with "
    "config={'write_empty_chunks': True}"
)


def open_zarr(location: Location) -> Any:
    """Consolidated metadata is a copy, which an append leaves stale."""
    import zarr  # slow, and many jobs never need it

    if isinstance(location, Remote):
        from .zarr_store import RemoteStore

        return zarr.open(RemoteStore(location), path=location.key, mode="r", use_consolidated=False)
    return zarr.open(location, mode="r", use_consolidated=False)


def open_zarr_source(path: Location, wanted: ArrayChoice) -> Source:
    import zarr

    remedy = "restore it or, if a codec or type is unknown, install the package that provides it"
    with parsing(f"the Zarr metadata of {path} cannot be read", remedy):
        node, array = open_zarr(path), None
        if not isinstance(node, zarr.Group):
            wanted.require_whole(path)
        elif _PLAIN_NAME.fullmatch(wanted.array or "") and isinstance(
            named := node.get(str(wanted.array)), zarr.Array
        ):
            node, array = named, wanted.array  # so the group's other members need no requests
        else:
            with warnings.catch_warnings(action="ignore"):  # about other files in the folder
                members = node.members(max_depth=None)
            found = {name: each for name, each in members if isinstance(each, zarr.Array)}
            array = wanted.among(path, {name: Member.of(each) for name, each in found.items()})
            node = open_zarr(path / array)  # an inner group may have given a stale copy
        packing = Packing.of(node)
        return unpacked(ZarrSource(path, array, node, packing, wanted), packing)


class ZarrSource(FileSource):
    def __init__(
        self, path: Location, array: str | None, values: Any, packing: Packing, wanted: ArrayChoice
    ) -> None:
        self.path, self.array, self._metadata = path, array, values.metadata.to_dict()
        self._folder = path / (array or "")
        if not isinstance(path, Remote):
            self._values = values
        super().__init__(str(self._folder), values.shape, values.dtype)
        self.chunk, self._missing = values.chunks, packing.missing
        self._is_raw = has_raw_rows(values)
        self._may_be_sparse = wanted.role == FILTER  # a run of rows that it excludes is all zeros
        if surplus := surplus_chunk(values, self._folder):
            raise InputError(
                f"{self.name} has the chunk {surplus}, which lies beyond the shape {self.shape} "
                "in its metadata; restore the metadata, or remove the chunks that are left over"
            )

    def identity(self) -> str:
        return key_of(self._folder, listing(self._folder, is_folder=True))

    def __getstate__(self) -> dict[str, Any]:
        """A worker opens it for itself, with its own credentials."""
        return {name: value for name, value in vars(self).items() if name != "_values"}

    @cached_property
    def _values(self) -> Any:
        if not isinstance(self._folder, Remote):
            return open_zarr(self._folder)
        import zarr

        from .zarr_store import RemoteStore

        path = zarr.storage.StorePath(RemoteStore(self._folder, strict=True), self._folder.key)
        return zarr.Array(zarr.AsyncArray(self._metadata, path))

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        window, rows = self._window(start, stop, columns), f"rows {start} to {stop - 1}"
        with parsing(f"{rows} of {self.name} are damaged", "restore them"):
            values = self._without_missing_chunks(window)
            if not (self._may_be_sparse or self._is_raw) and has_zarr_hole(
                self._values, lambda array: array[window], window, values, self._missing
            ):
                raise InputError(f"a shard of {self.name} lacks a chunk in {rows}; {HOLE_REMEDY}")
            return values

    def _without_missing_chunks(self, window: Window) -> Host:
        """Object storage is not asked twice for each chunk: there the read itself tells."""
        missing = None
        if not isinstance(self._folder, Remote):
            missing = missing_chunk(self._values, self._folder, window)
        if not missing:
            try:
                if self._is_raw and window[0].start < window[0].stop:
                    rows = window[0].start, window[0].stop
                    return read_raw_rows(self._values, self._folder, *rows)[:, window[1]]
                return np.asarray(self._values[window])
            except* FileNotFoundError:
                if not (missing := missing_chunk(self._values, self._folder, window)):
                    raise
        raise InputError(f"{self.name} lacks the chunk {missing}; {HOLE_REMEDY}")
