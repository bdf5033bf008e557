"""Finds the files of an index or an export that are missing, cut short or changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from typing import Any

import numpy as np

from ..errors import DamagedIndexError
from .checksums import file_checksum
from .export_folder import RECORD, is_intact, read_record
from .files import Location, listing
from .groups import is_whole_group
from .index import StoredIndex
from .segments import Segment

_READERS = 4


def index_damage(index: StoredIndex) -> list[str]:
    segments = [segment for own in index.segments.values() for segment in own]
    chunks = [(segment, number) for segment in segments for number in range(len(segment.chunks))]
    groups = (folder for folder in index.generation_folders if not is_whole_group(folder))
    return [
        *(f"{folder / 'zarr.json'} is missing or changed" for folder in groups),
        *_found(_description, [(segment,) for segment in segments]),
        *_found(_chunk, chunks),
    ]


def lost_chunks(index: StoredIndex) -> list[str]:
    """The damage that shows without reading any chunk."""
    problems = []
    for segment in (segment for own in index.segments.values() for segment in own):
        sizes = {name: each.size for name, each in listing(segment.folder).items()}
        files = map(segment.file, range(len(segment.chunks)))
        lost = (file for file in files if sizes.get(file.name) != segment.file_bytes)
        problems += [f"{file} is missing or cut short" for file in lost]
    return problems


def export_damage(folder: Location) -> list[str]:
    record, present = read_record(folder), listing(folder)
    if not (record and is_intact(record)):
        return [f"{folder / RECORD} is damaged"]
    if "key" not in record:
        return [f"{folder / RECORD} says that its export has not finished"]
    problems, extents = [], []
    for name, size in record["files"].items():
        if name not in present:
            problems.append(f"{folder / name} is missing")
        elif present[name].size != size:
            problems.append(f"{folder / name} has {present[name].size:,} bytes, not {size:,}")
        elif not (parts := record.get("checksums", {}).get(name)):
            problems.append(f"{folder / RECORD} is damaged")
        else:
            starts = accumulate((length for length, _ in parts), initial=0)
            extents += [
                (folder / name, start, *part) for start, part in zip(starts, parts, strict=False)
            ]
    return problems + _found(_extent, extents)


def _found(check: Callable[..., str | None], cases: Iterable[tuple[Any, ...]]) -> list[str]:
    with ThreadPoolExecutor(_READERS) as pool:
        return list(dict.fromkeys(filter(None, pool.map(lambda case: check(*case), cases))))


def _description(segment: Segment) -> str | None:
    try:
        same = (segment.folder / "zarr.json").read_bytes() == segment.description
    except FileNotFoundError:
        same = False
    return None if same else f"{segment.folder / 'zarr.json'} is missing or changed"


def _chunk(segment: Segment, number: int) -> str | None:
    try:
        segment.read_into(
            np.empty((segment.chunk_rows, *segment.shape[1:]), segment.dtype),
            number * segment.chunk_rows,
        )
    except DamagedIndexError:
        file = segment.file(number)
        return f"{file} {'fails its checksum' if file.is_file() else 'is missing'}"
    return None


def _extent(file: Location, start: int, size: int, checksum: int) -> str | None:
    return None if file_checksum(file, start, size) == checksum else f"{file} fails its checksum"
