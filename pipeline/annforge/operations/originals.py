"""Finds the vectors that an index was made from, and makes sure that they are the same ones."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from ..errors import InputError, MissingSourceError
from ..storage.files import exists, place_of
from ..storage.index import StoredIndex
from ..storage.sources import Joined, Source, open_source


def as_sources(given: Any) -> list[Any]:
    """None, one source, or a list of paths and arrays."""
    if isinstance(given, list | tuple) and all(
        isinstance(each, str | os.PathLike) or np.ndim(each) == 2 for each in given[:1]
    ):
        return list(given)
    return [] if given is None else [given]


def find_originals(index: StoredIndex, given: Sequence[Any]) -> Source:
    """`given` holds all the rows in one source, or any of the sources that have moved."""
    known, records = index.manifest, index.manifest.sources
    sources = [_opened(each, records[0]["array"]) for each in given]
    if len(sources) == 1 and sources[0].rows == known.rows:
        stops = accumulate(record["rows"] for record in records)
        for record, stop in zip(records, stops, strict=True):
            if sources[0].fingerprint(stop - record["rows"], stop) != record["fingerprint"]:
                raise InputError(_other_rows(sources[0]))
        return sources[0]
    by_print = {source.fingerprint(): source for source in sources}
    for stray in by_print.keys() - {record["fingerprint"] for record in records}:
        raise InputError(_other_rows(by_print[stray]))
    return Joined([by_print.get(each["fingerprint"]) or _recorded(index, each) for each in records])


def _opened(source: Any, array: str | None) -> Source:
    with suppress(InputError):
        return open_source(source, array)
    return open_source(source)


def _recorded(index: StoredIndex, record: dict[str, Any]) -> Source:
    if not record["path"] or not exists(place_of(record["path"])):
        raise MissingSourceError(
            f"this needs the original vectors, which a {index.manifest.kind} index does not hold, "
            f"and its source ({record['path'] or 'an array'}) is not here; give it with --source"
        )
    try:
        source = open_source(record["path"], record["array"])
    except InputError as error:
        raise MissingSourceError(str(error)) from None
    if source.fingerprint() != record["fingerprint"]:
        raise MissingSourceError(_other_rows(source))
    return source


def _other_rows(source: Source) -> str:
    return (
        f"{source.name} does not hold the vectors that this index was built from; "
        "give those with --source, or build the index again"
    )
