"""Checks what a search is asked, against the manifest alone."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError, notice
from ..indexes import kind_named
from ..kernels import Kernels
from ..kernels.arrays import Array
from ..settings import Settings, unknown
from ..stages.metrics import as_compared, checked_squares
from ..storage.index import Manifest
from ..storage.sources import Source, is_list_of_paths, on_host, open_ids, open_source

_QUERY_IDS = "id", "ids", "query_id", "custom_id"


class _ResultCount(Settings):
    k: int = Field(ge=1, le=100_000)


def checked_settings(
    manifest: Manifest, k: int, settings: Mapping[str, Any]
) -> tuple[int, Settings]:
    search_params = kind_named(manifest.kind).search_params
    for name in settings:
        if name not in search_params.model_fields:
            what = f"search setting for a {manifest.kind} index:"
            raise unknown(what, name, search_params.model_fields)
    return _ResultCount(k=k).k, search_params(**{**manifest.search, **settings})


def open_queries(manifest: Manifest, queries: Any) -> Source:
    """A single vector, with one axis, counts as one query."""
    if hasattr(queries, "__cuda_array_interface__"):
        queries = on_host(queries)
    if isinstance(queries, list | tuple | np.ndarray) and not is_list_of_paths(queries):
        try:
            queries = np.atleast_2d(queries)
        except ValueError:
            raise InputError("the queries differ in width; give a 2-D array") from None
        queries = queries.astype(np.float32) if queries.dtype.kind in "iu" else queries
    source = open_source(queries, name="the queries")
    if source.dim != manifest.dim:
        raise InputError(
            f"the queries have {source.dim} dimensions, but the index has {manifest.dim}; "
            "give queries from the same embedding model as its rows"
        )
    notice(*source.notices * (source is not queries))
    return source


def query_ids_of(queries: Source, given: str | None, have_a_place: bool) -> Source | None:
    """Unless they are `given`, they are a table's column of ids, if it has one."""
    if given and not have_a_place:
        raise InputError("only Parquet results hold the queries' ids; end --out in .parquet")
    columns = table.types if (table := queries.parts[0].table) and have_a_place else {}
    if given:
        return open_ids(given, queries).tolerant()
    for name in (each for each in columns if each.lower() in _QUERY_IDS):
        with suppress(InputError):
            return open_ids(name, queries).tolerant()
    return None


def read_queries(
    kernels: Kernels, manifest: Manifest, source: Source, start: int, stop: int
) -> Array:
    """Float32 rows on the device, as the metric compares them."""
    rows = source.read(start, stop).astype(np.float32)
    checked_squares(kernels, rows, manifest.metric, source, start)
    return as_compared(kernels, rows, manifest.metric)
