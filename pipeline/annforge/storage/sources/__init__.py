"""Where vectors and ids come from."""

from __future__ import annotations

import os
import sys
from typing import Any

import numpy as np

from ...errors import InputError
from ..files import place_of
from ..remote import Remote
from .base import ArraySource, Computed, Declared, Source, on_host
from .choice import Wanted
from .places import open_place
from .views import Joined, Without, positions_of

__all__ = [
    "ArraySource", "Computed", "Declared", "Joined", "Source", "Without", "on_host", "open_array",
    "open_ids", "open_source", "positions_of",
]  # fmt: skip
_DTYPES = ("float32", "float16", "int8", "uint8")
MOST_DIMENSIONS = 32_768


def open_source(source: Any, array: str | None = None, name: str = "the source") -> Source:
    """Vectors, a row for each."""
    found = open_array(source, array, name)
    if 0 in found.shape:
        raise InputError(
            f"{found.name} is empty (shape {found.shape}); it needs at least one vector"
        )
    if len(found.shape) != 2:
        raise InputError(f"{found.name} has shape {found.shape}; reshape it to (rows, dimensions)")
    if found.dim > MOST_DIMENSIONS:
        raise InputError(
            f"{found.name} has {found.dim:,} dimensions, and the limit is {MOST_DIMENSIONS:,}; "
            "check that it has a row for each vector"
        )
    if found.dtype.name not in _DTYPES:
        raise InputError(f"{found.name} holds {found.dtype}; convert it to {', '.join(_DTYPES)}")
    return found


def open_ids(ids: Any, beside: Source) -> Source:
    """An id for each row: an array, its path, or the name of a column or array beside the rows."""
    named = isinstance(ids, str) and beside.array and "://" not in ids and not os.path.isabs(ids)
    if named and not (os.path.exists(ids) and ("." in ids or "/" in ids)):
        found = open_array(beside.path, ids, "the ids")
    else:
        listed = isinstance(ids, list | tuple | range)
        found = open_array(np.asarray(ids) if listed else ids, None, "the ids")
    if found.dtype.kind not in "iuUSOT":
        raise InputError(f"{found.name} holds {found.dtype}; give ids as integers or strings")
    if found.shape not in ((beside.rows,), (beside.rows, 1)):
        raise InputError(
            f"{found.name} has shape {found.shape}; give an id for each of {beside.rows:,} rows"
        )
    return found


def open_array(source: Any, array: str | None, name: str) -> Source:
    if isinstance(source, Source):
        return source
    wanted = Wanted(array, name)
    if isinstance(source, str | os.PathLike | Remote):
        return open_place(place_of(source), wanted)
    wanted.require_whole(name)
    zarr = sys.modules.get("zarr")
    if (
        zarr
        and isinstance(source, zarr.Array)
        and isinstance(source.store, zarr.storage.LocalStore)
    ):
        return open_place(place_of(source.store.root / source.path), wanted)
    if not hasattr(source, "shape") or not hasattr(source, "dtype"):
        try:
            source = np.asarray(source, np.float32)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a path, or a 2-D array of numbers") from None
    if hasattr(source, "to_numpy") and not hasattr(source, "chunks"):  # pandas
        source = source.to_numpy()
    if any(size != size for size in source.shape):
        raise InputError(f"{name} has an unknown length; call its compute_chunk_sizes() first")
    return ArraySource(source, name)
