"""The ids, attributes and other such columns of a merge: those of each index in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ...kernels.arrays import Host
from ...stages.selection.sides import Held
from ...storage.attributes import column_of
from ...storage.columns import HASHES, SOURCE_ROWS
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.sources import Computed, Joined, Source
from .table import RULES

Read = Callable[[int, int], Host]


def joined_tables(
    indexes: Sequence[StoredIndex], keeps_hashes: bool
) -> tuple[Source | None, dict[str, Source], dict[str, Any]]:
    """The ids, the other columns, and what the result remembers beyond the largest's table."""
    manifests, all_ids = [each.manifest for each in indexes], list(map(Ids, indexes))
    sides, tables = [Held(each, None) for each in indexes], [each.table for each in manifests]

    def joined(reads: Sequence[Read], dtype: Any, shifts: Any = None) -> Source:
        firsts = accumulate(shifts, initial=0) if shifts else [0] * len(reads)
        parts = [
            Computed(
                partial(_column, read, first),
                str(index.path),
                (index.manifest.rows, 1),
                dtype,
                index.path,
            )
            for index, read, first in zip(indexes, reads, firsts, strict=False)
        ]
        return Joined(parts, dtype)

    names = manifests[0].attributes
    columns = {
        column_of(n, names): joined([partial(s.attribute, n) for s in sides], "S") for n in names
    }
    if keeps_hashes and any(HASHES in each.arrays for each in indexes):
        columns[HASHES] = joined([each.stored_hashes for each in sides], np.uint64)
    if any(SOURCE_ROWS in each.arrays for each in indexes):
        counts = [each.source_rows for each in manifests]
        columns[SOURCE_ROWS] = joined([each.source_rows for each in all_ids], np.int64, counts)
    rules = {tuple(map(table.get, RULES)) for table in tables}
    edited = len(rules) > 1 or any(table.get("edited") for table in tables)
    more: dict[str, Any] = {"edited": "merge"} if edited else {}
    if any(table.get("numbered") for table in tables):
        counts = [each.position_count for each in all_ids]
        return (
            joined([each.read for each in all_ids], np.int64, counts),
            columns,
            more | {"numbered": True},
        )
    return Joined([each.source() for each in all_ids]) if manifests[0].ids else None, columns, more


def _column(read: Read, shift: int, start: int, stop: int) -> Host:
    values = read(start, stop)[:, None]
    return values + shift if shift else values
