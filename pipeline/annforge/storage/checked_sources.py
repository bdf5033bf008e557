"""Sources whose rows are checksummed as they are read: to record them, or to compare them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..errors import InputError, MissingSourceError
from ..kernels.arrays import Host
from .checksums import checksum
from .provenance import Held
from .receipts import Receipt, note_read
from .sources import Source
from .windows import Window


class _Cut(Window):
    def __init__(self, source: Source, edges: Sequence[int]) -> None:
        super().__init__(source, 0, source.rows)
        self._edges = edges

    def _ranges(self, rows: Host, start: int) -> Iterator[tuple[int, Host]]:
        """Those that lie wholly within these rows."""
        edges = self._edges
        inside = edges[bisect_left(edges, start) : bisect_right(edges, start + len(rows))]
        return ((first, rows[first - start : last - start]) for first, last in pairwise(inside))


class Checksummed(_Cut):
    """Every pass of a job notes the checksums of the rows that it reads."""

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        rows = self._whole.read(start, stop)
        for first, own in self._ranges(rows, start):
            note_read(first, checksum(own))
        return rows[:, columns]

    def checksums(self, receipts: Iterable[Receipt], strict: bool) -> dict[int, int]:
        """By first row. If `strict`, all passes must have read the same rows."""
        found: dict[int, int] = {}
        for receipt in receipts:
            for first, (one, *others) in receipt.read.items():
                if (found.setdefault(first, one) != one or others) and strict:
                    raise InputError(f"{self.name} changed while it was read; run this again")
        unread = (each for each in pairwise(self._edges) if each[0] not in found)
        return found | {first: checksum(self._whole.read(first, last)) for first, last in unread}


class Compared(_Cut):
    """It gives only rows that are as an index found them."""

    def __init__(self, source: Source, held: Sequence[Held]) -> None:
        lengths = (rows for each in held for rows in each.lengths)
        super().__init__(source, list(accumulate(lengths, initial=0)))
        checksums = (one for each in held for one in each.checksums)
        self._expected, self._dtype = dict(zip(self._edges, checksums, strict=False)), held[0].dtype

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        yield self.read(start, stop)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        low = self._edges[bisect_right(self._edges, start) - 1]
        rows = self._whole.read(low, self._edges[bisect_left(self._edges, stop)])
        for first, own in self._ranges(rows, low):
            if checksum_as(own, self._dtype) != self._expected[first]:
                raise MissingSourceError(other_rows(self))
        return rows[start - low : stop - low, columns]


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
