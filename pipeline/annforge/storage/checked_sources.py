"""Sources whose rows are checksummed as they are read: to record them, or to compare them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..errors import BusyError, MissingSourceError
from ..kernels.arrays import Host, round_up
from .blocks import Blocks, gathered, most_block_rows
from .checksums import checksum
from .columns import HASHES
from .hashes import UNKNOWN, row_hashes
from .ids import Ids
from .index import StoredIndex
from .provenance import IndexedRows
from .receipts import Receipt, note_read
from .sources import Source, Window


class Checksummed(Window):
    """Every pass of a job notes a checksum for each block's share of each file."""

    def __init__(self, source: Source, blocks: Blocks, file_edges: Sequence[int]) -> None:
        super().__init__(source, 0, source.rows)
        self._blocks, self._file_edges = blocks, file_edges

    def _shares(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The ranges, each within one block and one file, that lie wholly within these rows."""
        files, size = self._file_edges, self._blocks.size
        edges = files[bisect_left(files, start) : bisect_right(files, stop)]
        return pairwise(sorted({*edges, *range(round_up(start, size), stop + 1, size)}))

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        rows = self._whole.read(start, stop)
        for first, last in self._shares(start, stop):
            note_read(first, checksum(rows[first - start : last - start]))
        return rows[:, columns]

    def checksums(self, receipts: Iterable[Receipt], strict: bool) -> dict[int, int]:
        """Each range's checksum, by its first row. If `strict`, all passes must agree."""
        found: dict[int, int] = {}
        for receipt in receipts:
            for first, (one, *others) in receipt.read.items():
                if (found.setdefault(first, one) != one or others) and strict:
                    raise BusyError(f"{self.name} changed while it was read; run this again")
        unread = (each for each in self._shares(0, self.rows) if each[0] not in found)
        return found | {first: checksum(self._whole.read(first, last)) for first, last in unread}


class Compared(Window):
    """A source that raises if a row that is read differs from the one that was indexed."""

    def __init__(self, source: Source, indexed: Sequence[IndexedRows]) -> None:
        lengths = (rows for each in indexed for rows in each.lengths)
        super().__init__(source, 0, source.rows)
        self._edges, self._dtype = list(accumulate(lengths, initial=0)), indexed[0].dtype
        self._checksums = [one for each in indexed for one in each.checksums]

    def tolerant(self) -> Source:
        return self

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        yield self.read(start, stop)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        shares = range(bisect_right(self._edges, start) - 1, bisect_left(self._edges, stop))
        low = self._edges[shares.start]
        rows = self._whole.read(low, self._edges[shares.stop])
        for share in shares:
            values = rows[self._edges[share] - low : self._edges[share + 1] - low]
            if checksum_as(values, self._dtype) != self._checksums[share]:
                raise MissingSourceError(other_rows(self))
        return rows[start - low : stop - low, columns]


class Selected(Source):
    """The rows that an index has selected from its sources. It raises if one has changed."""

    def __init__(self, sources: Source, index: StoredIndex) -> None:
        super().__init__(
            sources.name, (index.manifest.rows, sources.dim), np.dtype(index.manifest.dtype)
        )
        self._sources, self._index, self.shared = sources.tolerant(), index, sources.shared

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        blocks = Blocks(self._sources.rows, most_block_rows(self.dim))
        with np.errstate(invalid="ignore"):
            places = Ids(self._index).source_rows(start, stop)
            rows = gathered(self._sources.read, blocks, places).astype(self.dtype, copy=False)
        if HASHES in self._index.arrays:
            hashes = self._index.arrays.read(HASHES, start, stop)[:, 0]
            if ((hashes != UNKNOWN) & (hashes != row_hashes(rows))).any():
                raise MissingSourceError(other_rows(self))
        return rows[:, columns]


def checksum_as(rows: Host, dtype: str) -> int | None:
    """The same values in another dtype are the same rows. None if that dtype cannot hold them."""
    with np.errstate(invalid="ignore", over="ignore"):
        cast = rows.astype(dtype, copy=False)
    return checksum(cast) if cast is rows or np.array_equal(cast, rows) else None


def other_rows(source: Source) -> str:
    return (
        f"{source.name} does not hold the vectors that this index was built from; "
        "give those with --source, or build the index again with --overwrite"
    )
