"""Finds the vectors that an index was made from, and makes sure that they are the same ones."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..errors import InputError, MissingSourceError, notice
from ..storage.checked_sources import Compared, Selected, other_rows
from ..storage.columns import SOURCE_ROWS
from ..storage.index import StoredIndex
from ..storage.provenance import Record, indexed_rows, is_untouched, recorded_rows
from ..storage.sources import Joined, Source, open_source, rows_of, without


def as_sources(given: Any) -> list[Any]:
    """`given` may be None, one source, or a list of paths and arrays."""
    if isinstance(given, list | tuple) and all(
        isinstance(each, str | os.PathLike | Source) or np.ndim(each) == 2 for each in given[:1]
    ):
        return list(given)
    return [] if given is None else [given]


def find_originals(index: StoredIndex, given: Sequence[Any]) -> Source:
    """The vectors for one search. Reading a row that has changed raises an error.

    A search reads only its candidates from a mapped file, and a checksum needs their whole blocks.
    So such a file is not compared while it is untouched.
    """
    records, sources = index.manifest.sources, locate_sources(index, given)
    return held_rows(index, [
        without(source, record["skipped"])
        if not given and _is_mapped(record) and is_untouched(record)
        else compared(record, source)
        for record, source in zip(records, sources, strict=True)
    ])  # fmt: skip


def held_rows(index: StoredIndex, sources: Sequence[Source]) -> Source:
    """From the good rows of each of its records."""
    return Selected(Joined(sources), index) if is_selection(index) else Joined(sources)


def is_selection(index: StoredIndex) -> bool:
    """Whether it lacks rows of its sources, or has only its own hashes to compare them with."""
    return SOURCE_ROWS in index.arrays or any("selected" in r for r in index.manifest.sources)


def compared(record: Record, source: Source) -> Source:
    indexed, kept = list(indexed_rows(record)), without(source, record["skipped"])
    return Compared(kept, indexed) if indexed and "selected" not in record else kept


def locate_sources(index: StoredIndex, given: Sequence[Any]) -> list[Source]:
    """The rows of each of the manifest's records, bad ones included.

    `given` holds all the rows in one source, or any of the sources that have moved.
    """
    records = index.manifest.sources
    sources = [_opened(each, records[0]["array"]) for each in given]
    edges = list(accumulate((each["rows"] + len(each["skipped"]) for each in records), initial=0))
    if len(sources) == 1 and sources[0].rows == edges[-1]:
        ranges = list(pairwise(edges))
        if all(matches(r, sources[0], [rows]) for r, rows in zip(records, ranges, strict=True)):
            return [rows_of(sources[0], [rows]) for rows in ranges]
    found: list[Source | None] = [None] * len(records)
    for source in sources:
        if not any(matched := [_within(record, source) for record in records]):
            raise InputError(other_rows(source))
        found = [new or earlier for new, earlier in zip(matched, found, strict=True)]
    opened = cache(open_source)
    return [each or _recorded(index, r, opened) for each, r in zip(found, records, strict=True)]


def matches(record: Record, source: Source, ranges: Iterable[tuple[int, int]]) -> bool:
    """Compares only the first and last few rows, which is quick."""
    return _has_ends(record, rows_of(source, ranges))


def _is_mapped(record: Record) -> bool:
    return all(indexed.file.path.endswith(".npy") for indexed in indexed_rows(record))


def _has_ends(record: Record, rows: Source) -> bool:
    same_size = rows.rows == record["rows"] + len(record["skipped"])
    if not (same_size and record["fingerprint"]):
        return same_size
    return without(rows, record["skipped"]).tolerant().fingerprint() == record["fingerprint"]


def _within(record: Record, source: Source) -> Source | None:
    if _has_ends(record, source):
        return source
    rows = recorded_rows(record, source)
    return rows if rows and _has_ends(record, rows) else None


def _opened(source: Any, array: str | None) -> Source:
    with suppress(InputError):
        return open_source(source, array)
    return open_source(source)


def _recorded(index: StoredIndex, record: Record, opened: Callable[..., Source]) -> Source:
    try:
        if not record["path"]:
            raise InputError("it was an array")
        source = opened(tuple(record.get("paths", ())) or record["path"], record["array"])
    except InputError as error:
        raise MissingSourceError(
            f"this needs the original vectors, which a {index.manifest.kind} index does not hold, "
            f"and its source is not here ({str(error).partition(';')[0]}); give it with --source"
        ) from None
    if not (rows := _within(record, source)):
        raise MissingSourceError(other_rows(source))
    if "contents" not in record and rows is source and source.identity() != record["identity"][0]:
        _doubt(source.name, str(index.path))
    return rows


@cache  # so that it is said once, and not for each search
def _doubt(source: str, index: str) -> None:
    notice(
        f"{source} has been written since {index} was built, and format 1 has no checksums to "
        "tell whether its rows are the same; if they may differ, build it again with --overwrite"
    )
