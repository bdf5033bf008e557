"""The shuffle: each task of one stage sends rows to the tasks of a later one, through scratch.

A writer saves one file, sorted by reader, and a reader takes one range of each file. So the files
grow as the writers, and not as writers times readers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.arrays import Host, ceil_div
from .scratch import OFFSETS, Arrays, Scratch, Slice


@dataclass(frozen=True)
class Shuffle:
    scratch: Scratch
    name: str
    writers: Sequence[int | str]  # all of them, in the order in which a reader gets their rows
    readers: int

    def write(self, writer: int | str, reader_of_row: Host, /, **columns: Host) -> None:
        """Sends each row to one reader. The rows for a reader keep their order."""
        order = np.argsort(reader_of_row, kind="stable")
        sizes = np.bincount(reader_of_row, minlength=self.readers)
        self.write_sorted(
            writer, sizes, **{name: values[order] for name, values in columns.items()}
        )

    def write_sorted(self, writer: int | str, sizes: Host, /, **columns: Host) -> None:
        """For rows that are already in the order of their readers: `sizes[r]` go to reader r."""
        assert len(sizes) == self.readers
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        self.scratch.save(self._file(writer), **{OFFSETS: offsets}, **columns)

    def read(self, reader: int, most_rows: int, *columns: str) -> Iterator[Arrays]:
        """A reader's rows in even batches: the named columns, or all of them."""
        return (self.scratch.gather(each, *columns) for each in self.batches(reader, most_rows))

    def batches(self, reader: int, most_rows: int) -> list[list[Slice]]:
        """Where those batches are, for a reader that must count them or read them twice."""
        ranges = ((writer, self.offsets(writer, reader, reader + 1)) for writer in self.writers)
        slices = [(self._file(writer), int(start), int(stop)) for writer, (start, stop) in ranges]
        total = sum(stop - start for _, start, stop in slices)
        return list(_cut(slices, ceil_div(total, ceil_div(total, most_rows)))) if total else []

    def offsets(self, writer: int | str, first: int, stop: int) -> Host:
        """Where a writer's rows for the readers `first:stop` start, and where the last ones end."""
        return self.scratch.gather([(self._file(writer), first, stop + 1)], OFFSETS)[OFFSETS]

    def rows_from(self, writer: int | str, start: int, stop: int, *columns: str) -> Arrays:
        """A range of one writer's rows, between two of its `offsets`."""
        return self.scratch.gather([(self._file(writer), start, stop)], *columns)

    def _file(self, writer: int | str) -> str:
        return f"{self.name}-{writer}"


def _cut(slices: list[Slice], size: int) -> Iterator[list[Slice]]:
    batch: list[Slice] = []
    room = size
    for name, start, stop in slices:
        while start < stop:
            taken = min(room, stop - start)
            batch.append((name, start, start + taken))
            start, room = start + taken, room - taken
            if room == 0:
                yield batch
                batch, room = [], size
    if batch:
        yield batch
