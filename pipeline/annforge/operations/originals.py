"""Finds the vectors that an index was made from, and makes sure that they are the same ones."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from ..errors import InputError, MissingSourceError
from ..storage.ids import Ids
from ..storage.index import StoredIndex
from ..storage.sources import Joined, Source, Without, open_source


def as_sources(given: Any) -> list[Any]:
    """None, one source, or a list of paths and arrays."""
    if isinstance(given, list | tuple) and all(
        isinstance(each, str | os.PathLike | Source) or np.ndim(each) == 2 for each in given[:1]
    ):
        return list(given)
    return [] if given is None else [given]


def find_originals(index: StoredIndex, given: Sequence[Any]) -> Source:
    """`given` holds all the rows in one source, or any of the sources that have moved."""
    known, records = index.manifest, index.manifest.sources
    sources = [_opened(each, records[0]["array"]) for each in given]
    skipped, whole = Ids(index).skipped.tolist(), len(sources) == 1
    if whole and sources[0].rows == known.rows + len(skipped):
        sources[0] = _less(sources[0], skipped)
        stops = accumulate(record["rows"] for record in records)
        for record, stop in zip(records, stops, strict=True):
            if sources[0].fingerprint(stop - record["rows"], stop) != record["fingerprint"]:
                raise InputError(_other_rows(sources[0]))
        return sources[0]
    lengths = {record["rows"] + len(record["skipped"]): record["skipped"] for record in records}
    by_print = {
        each.fingerprint(): each for each in (_less(s, lengths.get(s.rows, [])) for s in sources)
    }
    for stray in by_print.keys() - {record["fingerprint"] for record in records}:
        raise InputError(_other_rows(by_print[stray]))
    return Joined([by_print.get(each["fingerprint"]) or _recorded(index, each) for each in records])


def _less(source: Source, skipped: list[int]) -> Source:
    return Without(source, skipped) if skipped and skipped[-1] < source.rows else source


def _opened(source: Any, array: str | None) -> Source:
    with suppress(InputError):
        return open_source(source, array)
    return open_source(source)


def _recorded(index: StoredIndex, record: dict[str, Any]) -> Source:
    try:
        if not record["path"]:
            raise InputError("it was an array")
        source = _less(open_source(record["path"], record["array"]), record["skipped"])
    except InputError as error:
        raise MissingSourceError(
            f"this needs the original vectors, which a {index.manifest.kind} index does not hold, "
            f"and its source is not here ({str(error).partition(';')[0]}); give it with --source"
        ) from None
    if source.fingerprint() != record["fingerprint"]:
        raise MissingSourceError(_other_rows(source))
    return source


def _other_rows(source: Source) -> str:
    return (
        f"{source.name} does not hold the vectors that this index was built from; "
        "give those with --source, or build the index again"
    )
