"""Where vectors and ids come from."""

from __future__ import annotations

import os
from typing import Any

from ...errors import InputError, UnknownNameError
from ..files import exists, location_of
from ..remote import Remote
from .base import VECTOR_DTYPES, Computed, Declared, Source
from .choice import FILTER, GROUND_TRUTH, IDS, ArrayChoice, KnownWidth
from .folders import WILDCARD
from .frames import table_of
from .guards import is_instance
from .locations import joined_parts, open_location, open_locations
from .objects import ArraySource, exact_ids, on_host, open_object
from .pairing import pairing_notices
from .views import AsText, Joined, Window, positions_of, rows_of, without

__all__ = [
    "FILTER", "GROUND_TRUTH", "ArraySource", "AsText", "Computed", "Declared", "Joined", "Source",
    "Window", "exact_ids", "is_list_of_paths", "names_a_column", "on_host", "open_array",
    "open_ids", "open_source", "positions_of", "rows_of", "without",
]  # fmt: skip
MOST_DIMENSIONS = 32_768


def open_source(
    source: Any,
    array: str | None = None,
    name: str = "the source",
    known_width: KnownWidth | None = None,
) -> Source:
    """Vectors, a row for each."""
    found = _open(source, ArrayChoice(array, name, known_width))
    if 0 in found.shape:
        raise InputError(
            f"{found.name} is empty (shape {found.shape}); it needs at least one vector"
        )
    if len(found.shape) != 2:
        raise InputError(f"{found.name} has shape {found.shape}; reshape it to (rows, dimensions)")
    if found.dim > MOST_DIMENSIONS:
        raise InputError(
            f"{found.name} has {found.dim:,} dimensions, and the limit is {MOST_DIMENSIONS:,}; "
            "check that it has a row for each vector, and that they are not sparse ones"
        )
    if found.dtype.name not in VECTOR_DTYPES:
        raise InputError(
            f"{found.name} holds {found.dtype}; convert it to {', '.join(VECTOR_DTYPES)}"
        )
    return found


def open_ids(ids: Any, beside: Source) -> Source:
    """An id for each row: an array, its path, or the name of a column or array beside the rows."""
    found = _named_ids(ids, beside) or open_array(ids, None, IDS)
    if found.dtype.kind not in "iuUSOT":
        cause = ", as pandas makes of integers with a null" * (found.dtype.kind == "f")
        dtype = found.converted or found.dtype
        raise InputError(f"{found.name} holds {dtype}{cause}; give ids as integers or strings")
    if found.shape not in ((beside.rows,), (beside.rows, 1)):
        raise InputError(
            f"{found.name} has shape {found.shape}; give an id for each of {beside.rows:,} rows"
        )
    found.notices = found.notices + pairing_notices(beside.parts, found.parts)
    return found


def _named_ids(ids: Any, beside: Source) -> Source | None:
    if not (names_a_column(ids) and beside.array):
        return None
    try:
        return column_beside(beside, ids)
    except UnknownNameError:
        if WILDCARD.search(ids) or exists(location_of(ids)):
            return None
        raise


def names_a_column(ids: Any) -> bool:
    """Whether it may, and is not surely a path."""
    if not isinstance(ids, str) or "://" in ids or os.path.isabs(ids):
        return False
    return not (os.path.exists(ids) and ("." in ids or "/" in ids))


def column_beside(vectors: Source, name: str) -> Source:
    """Another column or array of the same files. A table is not opened again."""
    wanted = ArrayChoice(name, IDS)
    if not all(part.table for part in vectors.parts):
        return _open(list(vectors.paths) or vectors.path, wanted)
    if vectors.table:
        return vectors.table.column(wanted)
    joined = joined_parts([part.table.column(wanted) for part in vectors.parts], wanted)
    joined.name, joined.path = vectors.name, vectors.path
    return joined


def open_array(source: Any, array: str | None, name: str) -> Source:
    return _open(source, ArrayChoice(array, name))


def is_list_of_paths(given: Any) -> bool:
    listed = isinstance(given, list | tuple) and len(given) > 0
    return listed and all(isinstance(each, str | os.PathLike) for each in given)


def _open(source: Any, wanted: ArrayChoice) -> Source:
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike | Remote):
        return open_location(location_of(source), wanted)
    if (wanted.vectors or wanted.array) and is_list_of_paths(source):  # ids may be strings
        return open_locations(list(map(location_of, source)), wanted)
    if is_instance(source, "zarr", "Array") and is_instance(
        source.store, "zarr.storage", "LocalStore"
    ):
        wanted.require_whole(wanted.role)
        return open_location(location_of(source.store.root / source.path), wanted)
    table = table_of(source, wanted.role)
    return table.column(wanted) if table else open_object(source, wanted)
