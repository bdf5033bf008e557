"""Where vectors and ids come from."""

from __future__ import annotations

import os
import sys
from typing import Any

import numpy as np

from ...errors import InputError
from ..files import exists, local_path, place_of
from ..remote import Remote
from .base import ArraySource, Computed, Declared, Joined, Source, on_host
from .npy import NpySource, RemoteNpySource
from .zarr import ZarrSource

__all__ = [
    "ArraySource", "Computed", "Declared", "Joined", "Source", "on_host", "open_array", "open_ids",
    "open_source",
]  # fmt: skip
_DTYPES = ("float32", "float16", "int8", "uint8")


def open_source(source: Any, array: str | None = None, name: str = "the source") -> Source:
    """Vectors, a row for each."""
    found = open_array(source, array, name)
    if 0 in found.shape:
        raise InputError(
            f"{found.name} is empty (shape {found.shape}); it needs at least one vector"
        )
    if len(found.shape) != 2:
        raise InputError(f"{found.name} has shape {found.shape}; reshape it to (rows, dimensions)")
    if found.dtype.name not in _DTYPES:
        raise InputError(f"{found.name} holds {found.dtype}; convert it to {', '.join(_DTYPES)}")
    return found


def open_ids(ids: Any, beside: Source) -> Source:
    """An id for each row of a source: an array, its path, or its name in the source's group."""
    in_group = beside.path and beside.array and isinstance(ids, str) and not os.path.isabs(ids)
    if in_group and (
        "://" not in ids and (exists(place_of(f"{beside.path}/{ids}")) or not os.path.exists(ids))
    ):
        found = open_array(beside.path, ids, "the ids")
    else:
        listed = isinstance(ids, list | tuple | range)
        found = open_array(np.asarray(ids) if listed else ids, None, "the ids")
    if found.dtype.kind not in "iu":
        raise InputError(f"{found.name} holds {found.dtype}; give ids as integers")
    if found.shape not in ((beside.rows,), (beside.rows, 1)):
        raise InputError(
            f"{found.name} has shape {found.shape}; give an id for each of {beside.rows:,} rows"
        )
    return found


def open_array(source: Any, array: str | None, name: str) -> Source:
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike | Remote):
        path = place_of(source)
        if not exists(path):
            raise InputError(f"{path} does not exist; give a Zarr array or a .npy file as {name}")
        if path.is_dir():
            return ZarrSource(path, array)
        if not path.is_file():
            raise InputError(f"{path} is not a regular file; save {name} to one first")
    if array is not None:
        raise InputError(f"{name} is a single array, with no {array!r} in it; drop --array")
    if isinstance(source, str | os.PathLike | Remote):
        return RemoteNpySource(path) if isinstance(path, Remote) else NpySource(path)
    zarr = sys.modules.get("zarr")
    if (
        zarr
        and isinstance(source, zarr.Array)
        and isinstance(source.store, zarr.storage.LocalStore)
    ):
        return ZarrSource(local_path(source.store.root / source.path), None)
    if not hasattr(source, "shape") or not hasattr(source, "dtype"):
        try:
            source = np.asarray(source, np.float32)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a path, or a 2-D array of numbers") from None
    if any(size != size for size in source.shape):
        raise InputError(f"{name} has an unknown length; call its compute_chunk_sizes() first")
    return ArraySource(source, name)
