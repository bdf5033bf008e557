"""The user's vectors and ids, which of their rows a job takes, and the record of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ...runtime.plan import Plan
from ...storage.attributes import column_of
from ...storage.blocks import Blocks, most_block_rows
from ...storage.checked_sources import Checksummed
from ...storage.files import Location, is_within
from ...storage.provenance import (
    FileRows,
    IndexedRows,
    Record,
    contents_of,
    file_edges,
    files_of,
    ranges_of,
    require_unchanged,
)
from ...storage.receipts import Receipt
from ...storage.scratch import Scratch
from ...storage.sources import (
    Computed,
    Joined,
    Source,
    open_ids,
    open_source,
    positions_of,
    rows_of,
    without,
)
from ...storage.sources.attributes import open_attribute
from ...storage.sources.choice import KnownWidth
from .options import SourceOptions


@dataclass(frozen=True)
class Input:
    vectors: Source  # all that the user gave, or a copy of that
    ids: Source | None
    identities: list[str]  # of the vectors and the ids, when they were opened
    files: list[FileRows]  # the rows to take
    dtype: np.dtype[Any]  # that the rows are stored as
    skips_bad_rows: bool
    skipped: list[int] = field(default_factory=list)  # bad rows, counted among the rows to take
    attributes: Mapping[str, Source] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)  # of the attributes
    first_id: int | None = None  # if the rows have no ids, and their positions are stored as ids
    unchanged: Mapping[FileRows, IndexedRows] = field(default_factory=dict)  # as the index has them

    @classmethod
    def open(
        cls,
        source: Any,
        options: SourceOptions,
        index: Location,
        attributes: Mapping[str, str | None],
        known_width: KnownWidth | None = None,
    ) -> Input:
        """`attributes` names those to read, each with the type that it must have, if any."""
        vectors = open_source(source, options.array, known_width=known_width)
        ids = None if options.ids is None else open_ids(options.ids, vectors)
        if vectors.path and is_within(index, vectors.path):
            raise InputError(f"the index would be inside the source {vectors.path}; move it")
        columns, types, given = dict[str, Source](), dict[str, str](), options.attributes or {}
        for name in sorted(attributes):
            columns[name], types[name] = open_attribute(
                name, vectors, given.get(name), attributes[name]
            )
        identities = [each.identity() for each in (vectors, ids, *columns.values()) if each]
        files, skips = files_of(vectors, ids, columns.values()), options.on_bad_row == "skip"
        return cls(vectors, ids, identities, files, vectors.dtype, skips, [], columns, types)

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
        if self.first_id is None:
            return self.ids and self.taken(self.ids)
        read = partial(_positions, self.first_id, np.array(self.skipped, np.int64))
        return Computed(read, self.vectors.name, (self.rows.rows, 1), np.int64)

    @property
    def row_attributes(self) -> dict[str, Source]:
        return {name: self.taken(each) for name, each in self.attributes.items()}

    @property
    def columns(self) -> dict[str, Source]:
        """Those to store as they are, by the names of their arrays."""
        return {column_of(name, self.types): each for name, each in self.row_attributes.items()}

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
    def selected_record(self) -> Record:
        """It has no checksums, since the files that have not changed are not read."""
        rows, block_rows = self.rows, most_block_rows(self.vectors.dim)
        contents = contents_of(self.files, self.skipped, block_rows, rows.dtype.name, None)
        fingerprint = (
            None if self.vectors.path else self.taken(self.vectors).tolerant().fingerprint()
        )
        return self.record | {"selected": True, "fingerprint": fingerprint, "contents": contents}

    @property
    def _sources(self) -> list[Source]:
        return [source for source in (self.vectors, self.ids, *self.attributes.values()) if source]


def _positions(first: int, skipped: Host, start: int, stop: int) -> Host:
    return first + positions_of(np.arange(start, stop), skipped)[:, None]


@dataclass(frozen=True)
class DerivedInput:
    """Rows from indexes or from a selection. Its fields are as in `Input`, but for the last."""

    rows: Source
    row_ids: Source | None  # None too if they are known to be distinct, and are among the columns
    locations: list[Location]
    stamps: Any = ()
    types: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, Source] = field(default_factory=dict)
    sorted_rows: Callable[[Scratch], tuple[Source, Plan]] | None = None  # and stages that sort them
