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
from .files import Place, listing
from .groups import is_whole_group
from .index import StoredIndex
from .pieces import Piece

_READERS = 4


def index_damage(index: StoredIndex) -> list[str]:
    pieces = [piece for own in index.pieces.values() for piece in own]
    chunks = [(piece, number) for piece in pieces for number in range(len(piece.chunks))]
    groups = (folder for folder in index.generation_folders if not is_whole_group(folder))
    return [
        *(f"{folder / 'zarr.json'} is missing or changed" for folder in groups),
        *_found(_description, [(piece,) for piece in pieces]),
        *_found(_chunk, chunks),
    ]


def lost_chunks(index: StoredIndex) -> list[str]:
    """The damage that shows without reading any chunk."""
    problems = []
    for piece in (piece for own in index.pieces.values() for piece in own):
        sizes = {name: each.size for name, each in listing(piece.folder).items()}
        files = map(piece.file, range(len(piece.chunks)))
        lost = (file for file in files if sizes.get(file.name) != piece.file_bytes)
        problems += [f"{file} is missing or cut short" for file in lost]
    return problems


def export_damage(folder: Place) -> list[str]:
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


def _description(piece: Piece) -> str | None:
    try:
        same = (piece.folder / "zarr.json").read_bytes() == piece.description
    except FileNotFoundError:
        same = False
    return None if same else f"{piece.folder / 'zarr.json'} is missing or changed"


def _chunk(piece: Piece, number: int) -> str | None:
    try:
        piece.read_into(
            np.empty((piece.chunk_rows, *piece.shape[1:]), piece.dtype), number * piece.chunk_rows
        )
    except DamagedIndexError:
        file = piece.file(number)
        return f"{file} {'fails its checksum' if file.is_file() else 'is missing'}"
    return None


def _extent(file: Place, start: int, size: int, checksum: int) -> str | None:
    return None if file_checksum(file, start, size) == checksum else f"{file} fails its checksum"
