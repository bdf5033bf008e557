"""An index's ids: users' integers or strings, or else its rows' positions in their sources."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..kernels.arrays import Host
from .blocks import picked
from .columns import INTEGER_IDS, SOURCE_ROWS, STRING_IDS
from .index import StoredIndex
from .requests import read_ahead
from .sources import Computed, Source, positions_of

LONGEST_ID = 1024  # bytes


@dataclass(frozen=True)
class Ids:
    """Strings are handled as UTF-8 bytes, until `shown`."""

    index: StoredIndex

    @property
    def are_text(self) -> bool:
        return self.index.manifest.ids == "text"

    @property
    def are_row_numbers(self) -> bool:
        return not self.index.manifest.ids and not len(self.skipped)

    @property
    def are_other_numbers(self) -> bool:
        return not self.are_text and not self.are_row_numbers

    @property
    def shown_dtype(self) -> np.dtype[Any]:
        longest = self.index.manifest.statistics.get("longest_id")
        return np.dtype(f"<U{longest}" if self.are_text else "<i8")

    @cached_property
    def skipped(self) -> Host:
        """The positions of bad rows, in all the sources laid end to end."""
        found, first = list[int](), 0
        for source in self.index.manifest.sources:
            found += [first + row for row in source["skipped"]]
            first += source["rows"] + len(source["skipped"])
        return np.array(found, np.int64)

    def positions(self, rows: Host) -> Host:
        """Of rows that are numbered among the good rows of all the sources."""
        return positions_of(rows, self.skipped)

    @property
    def position_count(self) -> int:
        return self.index.manifest.source_rows + len(self.skipped)

    def source_rows(self, start: int, stop: int) -> Host:
        """Where rows are among the good rows of the sources. Those of later extends come last."""
        manifest, listed = self.index.manifest, sum(self.index.arrays.lengths(SOURCE_ROWS))
        later = np.arange(max(start, listed), stop) + (manifest.source_rows - manifest.rows)
        if start >= listed:
            return later
        return np.append(self.index.arrays.read(SOURCE_ROWS, start, min(stop, listed)), later)

    def read(self, start: int, stop: int) -> Host:
        if not self.index.manifest.ids:
            return self.positions(np.arange(start, stop))
        if not self.are_text:
            return self.index.arrays.read(INTEGER_IDS, start, stop)[:, 0]
        return self.index.arrays.read_texts(STRING_IDS, start, stop)

    def stream(self) -> Iterator[Host]:
        blocks = self.index.manifest.blocks
        held = blocks.size * self.shown_dtype.itemsize
        return read_ahead(lambda block: self.read(*block), blocks, self.index.path, held)

    def of(self, rows: Host) -> Host:
        """Reads only the blocks that it must."""
        if not self.index.manifest.ids:
            return self.positions(rows)
        distinct, places = np.unique(rows, return_inverse=True)
        return picked(self.read, self.index.manifest.blocks, distinct)[places]

    def shown(self, ids: Host) -> Host:
        return np.strings.decode(ids).astype(self.shown_dtype) if self.are_text else ids

    def source(self) -> Source:
        dtype, shape = object if self.are_text else np.int64, (self.index.manifest.rows, 1)
        return Computed(self._column, str(self.index.path), shape, dtype, self.index.path)

    def _column(self, start: int, stop: int) -> Host:
        return self.read(start, stop)[:, None]


def as_bytes(texts: Host) -> Host:
    """What cannot be a string id becomes empty."""
    return np.array([_encoded(each) for each in texts.tolist()], "S")


def _encoded(text: object) -> bytes:
    try:
        text = text.decode() if isinstance(text, bytes) else text
        encoded = text.encode() if isinstance(text, str) else b""
    except UnicodeError:
        return b""
    return b"" if b"\0" in encoded or len(encoded) > LONGEST_ID else encoded


def buckets_of(ids: Host, count: int) -> Host:
    """Equal ids share a bucket, however wide their arrays are."""
    if ids.dtype.kind == "i":
        mixed = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        return (mixed * np.uint64(count) >> np.uint64(32)).view(np.int64)
    columns = np.ascontiguousarray(ids).view(np.uint8).reshape(len(ids), ids.itemsize)
    mixed = np.zeros(len(ids), np.uint32)
    for column in columns.T[::-1] if count > 1 else ():
        mixed = (mixed + column) * np.uint32(0x9E3779B1)
    return (mixed >> 8) % count
