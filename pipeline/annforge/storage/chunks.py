"""Zarr and HDF5 read what was never written as fill values. This finds such holes.

A fill value that is NaN, or is among the codes for a `missing` value, makes bad rows anyway.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Collection, Iterator
from itertools import compress, product
from typing import Any, TypeAlias

import numpy as np

from ..kernels.arrays import Host, ceil_div
from .files import Location, read_into
from .requests import concurrently

Window: TypeAlias = tuple[slice, ...]


def _cells(shape: tuple[int, ...], chunk: tuple[int, ...], window: Window) -> Iterator[Any]:
    """The coordinates of the chunks that a window touches, made one at a time."""
    sides = (*window, *[slice(None)] * len(shape))
    edges = [side.indices(size) for side, size in zip(sides, shape, strict=False)]
    rows, *others = (
        range(start // size, ceil_div(stop, size))
        for (start, stop, _), size in zip(edges, chunk, strict=True)
    )
    return ((row, *rest) for row in rows for rest in product(*others))


def _chunk_file(array: Any, folder: Location, cell: tuple[int, ...]) -> Location:
    return folder / array.metadata.encode_chunk_key(cell)


def missing_chunk(array: Any, folder: Location, window: Window) -> Location | None:
    """The first absent file among those that hold a window of a Zarr array."""
    cells = _cells(array.shape, array.shards or array.chunks, window)
    files = (_chunk_file(array, folder, cell) for cell in cells)
    return next((file for file in files if not file.is_file()), None)


def has_raw_rows(array: Any) -> bool:
    """Whether each of its files is just some whole rows, as they would lie in memory."""
    codecs = [each.to_dict() for each in getattr(array.metadata, "codecs", ())]
    orders = [each.get("configuration", {}).get("endian", sys.byteorder) for each in codecs]
    plain = [each["name"] for each in codecs] == ["bytes"] and orders == [sys.byteorder]
    numbers = array.dtype.kind in "iuf" and array.dtype.isnative
    return plain and numbers and array.ndim == 2 and array.chunks[1] == array.shape[1]


def read_raw_rows(array: Any, folder: Location, start: int, stop: int) -> Host:
    """Straight into the result, which takes a third of the time that Zarr does."""
    out, height = np.empty((stop - start, array.shape[1]), array.dtype), array.chunks[0]

    def read(number: int) -> None:
        first, file = max(start, number * height), _chunk_file(array, folder, (number, 0))
        rows = out[first - start : (number + 1) * height - start]
        beyond = bytearray(first + len(rows) == (number + 1) * height)  # to see that the file ends
        if read_into(file, first % height * out[0].nbytes, rows, beyond) != rows.nbytes:
            raise ValueError(f"{file} has the wrong size")

    concurrently(read, range(start // height, ceil_div(stop, height)), folder)
    return out


def surplus_chunk(array: Any, folder: Location) -> Location | None:
    """A file just beyond the shape that a Zarr array's metadata gives."""
    chunk = array.shards or array.chunks
    beyond = [ceil_div(size, max(side, 1)) for size, side in zip(array.shape, chunk, strict=True)]
    files = [_chunk_file(array, folder, tuple(cell)) for cell in np.diag(beyond).tolist()]
    return next(compress(files, concurrently(lambda file: file.is_file(), files, folder)), None)


def has_zarr_hole(
    array: Any, select: Callable[[Any], Any], window: Any, values: Host, missing: Collection[Any]
) -> bool:
    """`values` are `select(array)`. Those of a hole change when the fill value does."""
    fill = array.fill_value or 0
    if array.dtype.kind not in "iuf" or fill != fill or fill in missing:
        return False
    if not _fills_a_chunk(array, window, values, fill):
        return False
    import zarr

    metadata = array.metadata.to_dict() | {"fill_value": int(fill == 0)}
    twin = zarr.Array(zarr.AsyncArray(metadata, array.store_path))
    return bool(((values == fill) & (select(twin) != fill)).any())


def _fills_a_chunk(array: Any, window: Any, values: Host, fill: Any) -> bool:
    """False if no chunk can be a hole, which one row of each chunk nearly always shows."""
    codecs = getattr(array.metadata, "codecs", ())
    inner = [nested for codec in codecs for nested in getattr(codec, "codecs", ())]
    regular = not any(hasattr(each, "chunk_shape") for each in (inner if array.shards else codecs))
    if not (regular and is_window(window) and values.ndim in (1, 2) and values.size):
        return bool((values == fill).any())
    sides = (*window, slice(None), slice(None))
    firsts = [
        np.unique(np.arange(-(side.indices(whole)[0] % size), length, size).clip(0))
        for side, whole, size, length in zip(
            sides, array.shape, array.chunks, values.shape, strict=False
        )
    ]
    filled = values[firsts[0]] == fill
    return bool((np.logical_and.reduceat(filled, firsts[1], 1) if firsts[1:] else filled).any())


def is_window(selection: Any) -> bool:
    return isinstance(selection, tuple) and all(
        isinstance(side, slice) and side.step in (None, 1) for side in selection
    )


def hdf5_hole(dataset: Any, window: Window, missing: Collection[Any] = ()) -> str | None:
    """What a window of a dataset lacks, if anything."""
    import h5py

    if not dataset.size:
        return None
    if dataset.external:
        return _short_external_file(dataset)
    fills = dataset.id.get_create_plist().get_fill_time() != h5py.h5d.FILL_TIME_NEVER
    if fills and dataset.dtype.kind in "iuf":
        fill = dataset.fillvalue
        if fill != fill or fill in missing:
            return None
    if dataset.is_virtual:
        return _virtual_hole(dataset, window)
    if not (chunk := dataset.chunks):
        return None if dataset.id.get_storage_size() else "it was created, but never written"
    grid = (ceil_div(size, side) for size, side in zip(dataset.shape, chunk, strict=True))
    if dataset.id.get_num_chunks() >= math.prod(grid):
        return None
    written = set[tuple[int, ...]]()
    dataset.id.chunk_iter(lambda found: written.add(found.chunk_offset))
    for cell in _cells(dataset.shape, chunk, window):
        if (corner := tuple(np.multiply(cell, chunk).tolist())) not in written:
            return f"the chunk at row {corner[0]} was never written"
    return None


def _short_external_file(dataset: Any) -> str | None:
    left, prefix = dataset.nbytes, os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    for name, offset, size in dataset.external:
        file = os.path.join(prefix, name)
        if left and (not os.path.exists(file) or os.path.getsize(file) < offset + min(size, left)):
            return f"its values are in {file}, which is missing or cut short"
        left -= min(size, left)
    return None


def _virtual_hole(dataset: Any, window: Window) -> str | None:
    import h5py

    start, stop, _ = (*window, slice(None))[0].indices(len(dataset))
    mapped, reached = 0, start
    sources = [each for each in dataset.virtual_sources() if each.vspace.get_select_npoints()]
    for space, name, path, src in sorted(sources, key=lambda each: each.vspace.get_select_bounds()):
        (first, *_), (last, *_) = space.get_select_bounds()
        mapped += space.get_select_npoints()
        if last < start or first >= stop:
            continue
        reached = max(reached, last + 1) if first <= reached else reached
        part, bounds = (), src.shape and src.get_select_bounds()
        if bounds:
            part = tuple(slice(low, high + 1) for low, high in zip(*bounds, strict=True))  # type: ignore[assignment]
        if name == ".":
            problem = _source_hole(dataset.file, path, part)
        elif file := _virtual_file(dataset, name):
            with h5py.File(file, "r", locking=False) as opened:
                problem = _source_hole(opened, path, part)
        else:
            problem = "that file is missing"
        if problem:
            return f"rows {first} to {last} come from {name}:{path}, and {problem}"
    if reached < stop or (mapped < dataset.size and stop - start == len(dataset)):
        return "it is virtual, and some of its values have no source"
    return None


def _source_hole(file: Any, path: str, part: Window) -> str | None:
    if path not in file:
        return "that dataset is missing"
    if any(side.stop > size for side, size in zip(part, file[path].shape, strict=False)):
        return "that dataset is too small"
    return hdf5_hole(file[path], part)


def _virtual_file(dataset: Any, name: str) -> str | None:
    """Where HDF5 finds it: at its absolute path, beside the virtual file, or in this folder."""
    relative = os.path.basename(name) if os.path.isabs(name) else name
    folders = [os.environ.get("HDF5_VDS_PREFIX", ""), os.path.dirname(dataset.file.filename), "."]
    places = [os.path.join(folder, relative) for folder in folders if folder]
    return next(filter(os.path.isfile, [name] * os.path.isabs(name) + places), None)
