"""Zarr arrays and HDF5 datasets that come as objects, even within Dask's or xarray's arrays.

Each is replaced, in a copy of what holds it, by one that refuses to read a hole. Only what is
really read is checked, so a slice may leave out the rows that were never written.
"""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np

from ...errors import InputError
from ..chunks import has_zarr_hole, hdf5_hole, is_window
from . import hdf5, zarr
from .packing import Packing

_XARRAY_INNER = ("_data", "array", "_array")


def is_stored(values: Any) -> bool:
    return is_instance(values, "zarr", "Array") or is_instance(values, "h5py", "Dataset")


def is_instance(values: Any, module: str, name: str) -> bool:
    """`isinstance` for a class whose module is slow to import, or is not installed."""
    return isinstance(values, getattr(sys.modules.get(module), name, ()))


def guarded(values: Any) -> Any:
    """A guarded copy, or the same object if there is nothing in it to guard."""
    if is_instance(values, "zarr", "Array"):
        return _ZarrGuard(values)
    if is_instance(values, "h5py", "Dataset"):
        return _Hdf5Guard(values)
    if is_instance(values, "dask.array", "Array"):
        return _with_guarded_layers(values)
    if type(values).__module__.startswith("xarray."):
        for name in _XARRAY_INNER:
            if (inner := getattr(values, name, None)) is not None:
                if (new := guarded(inner)) is not inner:
                    setattr(values := copy.copy(values), name, new)
                break
    return values


def _with_guarded_layers(array: Any) -> Any:
    """Dask keeps what it slices in a layer of its own, or else among a layer's arguments."""
    graph, changed = array.dask, {}
    for name, layer in getattr(graph, "layers", {}).items():
        if arguments := getattr(layer, "indices", None):
            new = tuple((guarded(value), axes) for value, axes in arguments)
            if any(ours[0] is not theirs[0] for ours, theirs in zip(new, arguments, strict=True)):
                changed[name] = copy.copy(layer)
                changed[name].indices = new
                vars(changed[name]).pop("_cached_dict", None)
        elif layer.is_materialized():
            stored = layer.get(name)
            if (inner := guarded(stored)) is not stored:
                changed[name] = {**layer, name: inner}
    if not changed:
        return array
    graph = type(graph)({**graph.layers, **changed}, graph.dependencies)
    return type(array)(graph, array.name, array.chunks, meta=array._meta)


class _Guard:
    def __init__(self, array: Any) -> None:
        self._array, self._missing = array, Packing.of(array).missing

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._array, name)


class _ZarrGuard(_Guard):
    _indexer: str | None = None

    def __getattr__(self, name: str) -> Any:
        if name not in ("oindex", "vindex"):
            return super().__getattr__(name)
        other = copy.copy(self)
        other._indexer = name
        return other

    def __getitem__(self, selection: Any) -> Any:
        def select(array: Any) -> Any:
            return (getattr(array, self._indexer) if self._indexer else array)[selection]

        values = select(self._array)
        on_host = isinstance(values, np.ndarray)
        if on_host and has_zarr_hole(self._array, select, selection, values, self._missing):
            raise InputError(
                f"the Zarr array {self._array.store_path} lacks a chunk{_rows(selection)}; "
                f"{zarr.HOLE_REMEDY}"
            )
        return values


class _Hdf5Guard(_Guard):
    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self._whole = not hdf5_hole(array, (), self._missing)

    def __getitem__(self, selection: Any) -> Any:
        window = selection if is_window(selection) else ()
        if not self._whole and (hole := hdf5_hole(self._array, window, self._missing)):
            name = f"{self._array.file.filename}:{self._array.name}"
            raise InputError(f"{name} is not whole: {hole}; {hdf5.HOLE_REMEDY}")
        return self._array[selection]


def _rows(selection: Any) -> str:
    rows = selection[0] if is_window(selection) and selection else slice(None)
    return f" in rows {rows.start or 0} to {rows.stop - 1}" if rows.stop else ""
