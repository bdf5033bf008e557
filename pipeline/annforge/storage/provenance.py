"""Which rows of which files an index was made from, and their checksums.

A manifest's record of a source has them under "contents", except in format 1. A job takes the
checksums as it reads, one for the rows that a block has from a file.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, dropwhile, pairwise, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import BusyError, InputError
from .blocks import Blocks
from .checksums import as_hex, combined, from_hex
from .files import Location, is_within, location_of, relative, stamp_of
from .journal import key_of
from .requests import concurrently
from .sources import Source, rows_of

Record: TypeAlias = dict[str, Any]


class Digest(NamedTuple):
    """Two ranges of rows are the same if these are."""

    skipped: list[int]  # the bad rows
    checksum: int  # of the others


@dataclass(frozen=True)
class FileRows:
    """Rows `start:stop` of one file, bad ones included. An array in memory has no path."""

    path: str
    start: int
    stop: int
    stamp: str  # while this stays the same, the file need not be read to know its rows
    ids_stamp: str  # and of the attributes

    @property
    def rows(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class IndexedRows:
    """Some rows of a file, as an index holds them."""

    file: FileRows
    first_row: int  # in the index
    skipped: list[int]  # counted from `file.start`
    dtype: str
    lengths: list[int]  # of the ranges that have a checksum each
    checksums: list[int]  # or none, if a job selected rows from the file

    @property
    def in_index(self) -> tuple[int, int]:
        return self.first_row, self.first_row + sum(self.lengths)

    def digest(self, dim: int) -> Digest | None:
        if not self.checksums:
            return None
        sizes = (rows * dim * np.dtype(self.dtype).itemsize for rows in self.lengths)
        return Digest(self.skipped, combined(zip(self.checksums, sizes, strict=True)))


def stamp_at(path: Location, array: str | None) -> str:
    inner = path / array if array and path.is_dir() else None
    return key_of(array, (inner and stamp_of(inner, is_folder=True)) or stamp_of(path))


def is_untouched(record: Record) -> bool:
    """Whether no file of a source has been written since it was read."""

    def is_same(file: FileRows) -> bool:
        return bool(file.path) and file.stamp == stamp_at(location_of(file.path), record["array"])

    files = (indexed.file for indexed in indexed_rows(record))
    return all(concurrently(is_same, files, record["path"] and location_of(record["path"])))


def files_of(
    source: Source, ids: Source | None, attributes: Iterable[Source] = ()
) -> list[FileRows]:
    def stamps(of: Source) -> list[str]:
        return concurrently(
            lambda p: stamp_at(p.path, p.array) if p.path else "", of.parts, of.path
        )

    def by_file(column: Source) -> list[str]:
        found = stamps(column) if column.path else [column.identity()]
        is_aligned = lengths == [part.rows for part in column.parts]
        return found if is_aligned else [key_of(found)] * len(lengths)

    lengths = [part.rows for part in source.parts]
    of_ids = by_file(ids) if ids and (source.path or ids.path) else [""] * len(lengths)
    for attribute in attributes:
        of_ids = list(map(key_of, of_ids, by_file(attribute)))
    return [
        FileRows(str(part.path or ""), 0, part.rows, *of_part)
        for part, *of_part in zip(source.parts, stamps(source), of_ids, strict=True)
    ]


def ranges_of(source: Source, files: Iterable[FileRows]) -> list[tuple[int, int]]:
    """Where these rows of its files are in a source."""
    firsts = accumulate((part.rows for part in source.parts), initial=0)
    first = {str(part.path or ""): at for part, at in zip(source.parts, firsts, strict=False)}
    return [(first[file.path] + file.start, first[file.path] + file.stop) for file in files]


def file_edges(files: Sequence[FileRows], skipped: Sequence[int]) -> list[int]:
    """The row at which each file starts, and the last one ends, once bad rows are left out."""
    edges = np.cumsum([0, *(file.rows for file in files)])
    return (edges - np.searchsorted(skipped, edges)).tolist()


def _cuts_of(files: Sequence[FileRows], skipped: Sequence[int], block_rows: int) -> list[list[int]]:
    """For each file, the edges of its shares of the blocks."""
    edges = file_edges(files, skipped)
    blocks = Blocks(edges[-1], block_rows)
    return [
        [start, *(end for _, end in blocks.cover(start, stop))] for start, stop in pairwise(edges)
    ]


def contents_of(
    files: Sequence[FileRows],
    skipped: Sequence[int],
    block_rows: int,
    dtype: str,
    checksums: Mapping[int, int] | None,
) -> dict[str, Any]:
    """`checksums` are by the first row of their range."""
    listed = [
        vars(file)
        | {"checksums": as_hex([checksums[start] for start in cuts[:-1]] if checksums else [])}
        for file, cuts in zip(files, _cuts_of(files, skipped, block_rows), strict=True)
    ]
    return {"dtype": dtype, "block_rows": block_rows, "files": listed}


def indexed_rows(record: Record, first_row: int = 0) -> Iterator[IndexedRows]:
    if not (contents := record.get("contents")):
        return
    listed, skipped, at = contents["files"], np.array(record["skipped"], np.int64), 0
    files = [FileRows(**{k: v for k, v in each.items() if k != "checksums"}) for each in listed]
    all_cuts = _cuts_of(files, record["skipped"], contents["block_rows"])
    for file, cuts, each in zip(files, all_cuts, listed, strict=True):
        bad = skipped[slice(*skipped.searchsorted([at, at + file.rows]))] - at
        lengths, checksums = np.diff(cuts).tolist(), from_hex(each["checksums"])
        yield IndexedRows(
            file, first_row + cuts[0], bad.tolist(), contents["dtype"], lengths, checksums
        )
        at += file.rows


def recorded_rows(record: Record, source: Source) -> Source | None:
    """A record's rows, bad ones included, in a source that may have moved or grown."""
    if "contents" not in record:
        files = files_of_format_1(record, source)
        return rows_of(source, ranges_of(source, files)) if files else None
    parts = {_below(str(source.path), str(part.path)): part for part in source.parts}
    files = []
    for indexed in indexed_rows(record):
        part = parts.get(_below(str(record["path"]), indexed.file.path or "None"))
        if not part or part.rows < indexed.file.stop:
            return None
        files.append(replace(indexed.file, path=str(part.path or "")))
    return rows_of(source, ranges_of(source, files))


def files_of_format_1(record: Record, source: Source) -> list[FileRows]:
    """Guesses a record's files, which format 1 does not name. New files are likely adjacent."""
    parts, wanted = source.parts, record["rows"] + len(record["skipped"])
    files = [FileRows(str(part.path or ""), 0, part.rows, "", "") for part in parts]
    edges = list(accumulate((part.rows for part in parts), initial=0))
    if edges[-1] < wanted:
        return []
    identities = [part.identity() for part in parts] if edges[-1] > wanted else []
    numbers = {edge: number for number, edge in enumerate(edges)}
    for low in reversed(range(len(identities))):
        high = numbers.get(edges[low] + edges[-1] - wanted)
        if high and key_of(identities[:low] + identities[high:]) == record["identity"][0]:
            return files[:low] + files[high:]
    first = ((file, at) for file, at in zip(files, edges, strict=False) if at < wanted)
    return [replace(file, stop=min(file.stop, wanted - at)) for file, at in first]


def require_unchanged(sources: Iterable[Source], identities: Iterable[str]) -> None:
    """Raises if a source has changed since its identity was taken. Only files can tell."""
    for source, identity in zip(sources, identities, strict=True):
        if source.path and source.identity() != identity:
            raise BusyError(f"{source.name} changed while it was read; run this again")


def require_outside(output: Location, records: Iterable[Record]) -> None:
    """An output inside a source would be read as rows, unless a name starts with . or _."""
    for source in map(location_of, {record["path"] for record in records} - {None}):
        if is_within(output, source) and source.is_dir():
            names = relative(output, source).split("/")
            if not any(name.startswith((".", "_")) for name in names):
                raise InputError(f"{output} would be inside the source {source}; move it out")


def _below(source: str, file: str) -> str:
    """A file's name, from where its path leaves that of its folder or glob."""
    pairs = dropwhile(
        lambda pair: pair[0] == pair[1], zip_longest(source.split("/"), file.split("/"))
    )
    return "/".join(name for _, name in pairs if name)
