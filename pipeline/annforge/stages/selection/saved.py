"""What a selection saves for each span, and the same read as the columns of each part."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Host
from ...storage.blocks import most_block_rows, overlaps
from ...storage.files import Location
from ...storage.scratch import Scratch, Slice
from ...storage.sources import Source


class SpanSummary(NamedTuple):
    """The rows of its files are sorted by part. Each list has an entry for each of its parts."""

    values: list[Any]
    rows: list[int]
    new_rows: list[list[int]]  # for each of its files of new rows
    first_origins: list[int | None]  # if the rows' origins count up from there
    first_source_row: int | None  # the same


class Saved(Source):
    """One array of some files, in slices that are laid end to end."""

    def __init__(
        self,
        scratch: Scratch,
        key: str,
        slices: Sequence[Slice],
        dtype: Any,
        dim: int = 1,
        shifts: Sequence[int] = (),
    ) -> None:
        """Each slice's negative values are lowered by its shift."""
        self._lengths = [stop - start for _, start, stop in slices]
        super().__init__("the selected rows", (sum(self._lengths), dim), np.dtype(dtype))
        self._scratch, self._key, self._slices, self._shifts = scratch, key, slices, shifts

    @property
    def place(self) -> Location:
        return self._scratch.folder

    @property
    def chunk_bytes(self) -> int:
        return min(self.rows, most_block_rows(self.dim)) * self.dim * self.stored_bytes

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        found = []
        for number, first, last in overlaps(self._lengths, start, stop):
            file, at, _ = self._slices[number]
            values = self._scratch.gather([(file, at + first, at + last)], self._key)[self._key]
            shift = np.int64(self._shifts[number] if self._shifts else 0)
            found.append(values - shift * (values < 0) if shift else values)
        values = found[0] if len(found) == 1 else np.concatenate(found)
        return values.reshape(stop - start, -1)[:, columns]


class SelectedPart:
    """The rows with one value, from all the spans. An index with no parts has the value None."""

    def __init__(self, scratch: Scratch, value: Any, spans: Sequence[SpanSummary]) -> None:
        self.value, self._scratch = value, scratch
        self._kept, self._new, new_counts = list[Slice](), list[Slice](), [0]
        self.keeps_order = self.is_in_source_order = True  # of the old rows, and of all offered
        self.rows = 0
        for number, span in enumerate(spans):
            if value not in span.values:
                continue
            at = span.values.index(value)
            self._kept.append(_slice(f"kept-{number}", span.rows, at))
            files = (
                _slice(f"new-{number}-{n}", sizes, at) for n, sizes in enumerate(span.new_rows)
            )
            self._new += [each for each in files if each[1] < each[2]]
            new_counts.append(sum(sizes[at] for sizes in span.new_rows))
            self.keeps_order &= span.first_origins[at] == self.rows
            self.is_in_source_order &= span.first_source_row == self.rows
            self.rows += span.rows[at]
        self._earlier_new_rows = list(accumulate(new_counts))

    def column(self, key: str, dtype: Any) -> Source:
        return Saved(self._scratch, key, self._kept, dtype)

    def origins(self) -> Source:
        return Saved(self._scratch, "origins", self._kept, np.int64, 1, self._earlier_new_rows)

    def of_new_rows(self, key: str, dtype: Any, dim: int = 1) -> Source:
        return Saved(self._scratch, key, self._new, dtype, dim)


def _slice(file: str, sizes: list[int], at: int) -> Slice:
    return file, sum(sizes[:at]), sum(sizes[: at + 1])
