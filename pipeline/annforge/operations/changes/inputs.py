"""The user's vectors and ids, which of their rows a job takes, and the record of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError
from ...runtime.plan import Plan
from ...storage.blocks import Blocks
from ...storage.checked_sources import Checksummed
from ...storage.files import Location, is_within
from ...storage.provenance import (
    FileRows,
    Record,
    contents_of,
    file_edges,
    files_of,
    ranges_of,
    require_unchanged,
)
from ...storage.receipts import Receipt
from ...storage.scratch import Scratch
from ...storage.sources import Joined, Source, open_ids, open_source, rows_of, without


@dataclass(frozen=True)
class Input:
    vectors: Source  # all that the user gave, or a copy of that
    ids: Source | None
    identities: list[str]  # of the vectors and the ids, when they were opened
    files: list[FileRows]  # the rows to take
    dtype: np.dtype[Any]  # that the rows are stored as
    skips_bad_rows: bool
    skipped: list[int] = field(default_factory=list)  # bad rows, counted among the rows to take

    @classmethod
    def open(cls, source: Any, array: str | None, ids: Any, skip: bool, index: Location) -> Input:
        vectors = open_source(source, array)
        ids = None if ids is None else open_ids(ids, vectors)
        if vectors.path and is_within(index, vectors.path):
            raise InputError(f"the index would be inside the source {vectors.path}; move it")
        identities = [each.identity() for each in (vectors, ids) if each]
        return cls(vectors, ids, identities, files_of(vectors, ids), vectors.dtype, skip)

    @property
    def rows(self) -> Source:
        rows = self.taken(self.vectors)
        return rows if rows.dtype == self.dtype else Joined([rows], self.dtype)

    @property
    def stamps(self) -> Any:
        """Unfinished work is resumed only while these stay the same."""
        return self.files, self.skipped

    @property
    def row_ids(self) -> Source | None:
        return self.ids and self.taken(self.ids)

    def taken(self, source: Source) -> Source:
        return without(rows_of(source, ranges_of(self.vectors, self.files)), self.skipped)

    @property
    def notices(self) -> list[str]:
        found = list(dict.fromkeys(text for each in self._sources for text in each.notices))
        if converted := self.vectors.converted:
            found.append(f"the source is {converted}, and is indexed as float32")
        return found

    @property
    def locations(self) -> list[Location]:
        """What the workers must be able to read."""
        return [location for source in self._sources for location in source.locations]

    @property
    def record(self) -> Record:
        taken = {"rows": self.rows.rows, "skipped": self.skipped, "identity": self.identities}
        return self.vectors.record() | taken

    def checksummed(self, rows: Source, blocks: Blocks) -> Checksummed:
        return Checksummed(rows, blocks, file_edges(self.files, self.skipped))

    def require_unchanged(self) -> None:
        require_unchanged(self._sources, self.identities)

    def contents(self, rows: Checksummed, block_rows: int, receipts: list[Receipt]) -> Record:
        """The checksums that the tasks found. It raises if two passes found other rows."""
        # An array that is computed anew for each pass may differ in its last bits.
        checksums = rows.checksums(receipts, strict=bool(self.vectors.path))
        return contents_of(self.files, self.skipped, block_rows, rows.dtype.name, checksums)

    @property
    def _sources(self) -> list[Source]:
        return [source for source in (self.vectors, self.ids) if source]


@dataclass(frozen=True)
class MergeInput:
    """The rows of a merge's indexes. Its first four fields are as in `Input`."""

    rows: Source
    row_ids: Source | None
    locations: list[Location]
    stamps: Any = ()
    sorted_rows: Callable[[Scratch], tuple[Source, Plan]] | None = None  # and stages that sort them
