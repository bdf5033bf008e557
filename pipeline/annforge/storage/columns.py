"""Columns: the stored arrays that have a row for each vector."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

INTEGER_IDS, STRING_IDS, LIST_IDS = "ids", "names", "list_ids"
HASHES = "hashes"  # of the vectors, in an index that does not keep them in the order of their rows
SOURCE_ROWS = "source_rows"  # where each row is in the sources, unless all of those are in order
SAMPLE_ROWS, SAMPLE_VECTORS = "sample_rows", "sample_vectors"  # of a few rows, so not columns
_USUAL_ID_BYTES = 16


class Column(NamedTuple):
    width: int
    dtype: Any
    rewritten: bool = False  # an extend writes all of it again, instead of adding a segment
    deferred: bool = False  # a stage creates it, because only that stage knows its layout

    @property
    def row_bytes(self) -> int:
        return self.width * np.dtype(self.dtype).itemsize


def is_table_column(name: str) -> bool:
    """Whether an array says something of the user's rows, and is the same for every kind."""
    return name in (INTEGER_IDS, STRING_IDS, HASHES, SOURCE_ROWS) or name.startswith("attribute_")


def id_columns(form: str | None, in_lists: bool = False) -> dict[str, Column]:
    """Where users' own ids are stored. `form` is "int64", "text", or None for row numbers.

    Strings are padded to the longest in their segment, so their width here is an estimate.
    Inverted lists repeat integer ids in their own order, which is how Faiss wants them.
    """
    if form == "text":
        return {STRING_IDS: Column(_USUAL_ID_BYTES, np.uint8, deferred=True)}
    repeated = {LIST_IDS: Column(1, np.int64, deferred=True)} if in_lists else {}
    return {INTEGER_IDS: Column(1, np.int64), **repeated} if form else {}
