"""The shuffle: each task of one stage sends a message to each task of a later one, through scratch.

A writer saves one file, sorted by reader, and its receipt says where each reader's range is. The
client hands those ranges to the readers, so a writer and a reader cost at most one request.

Where the ranges would be too small for that, a stage between them *combines* the ranges of some
writers for some readers. A reader gets the same messages, in the same order, either way.
"""

from __future__ import annotations

import math
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..kernels.arrays import Host
from .blocks import Blocks
from .costs import Cost, reads
from .files import Location, can_rename
from .messages import MARK, RANGE, Inbox, Packed, save_messages
from .receipts import Receipt, note_sent
from .scratch import Arrays, Scratch, saving

# Combining moves a range twice more. That takes as long as a request does (25 ms, with 16 in
# flight) at 80 KB, and costs as much in a worker's time as S3 asks for one at about 400 KB.
SMALL_RANGE_BYTES = 2**17
_FEW_RANGES_PER_TASK = 8
_MOST_RANGES_ON_DISK = 2**20  # a read costs little there, but the client holds a mark for each
_COMBINED_BYTES = 2**25


@dataclass(frozen=True)
class Shuffle:
    scratch: Scratch
    name: str
    writers: int
    readers: int
    nbytes: int  # an estimate, of all the messages

    def send(self, writer: int, messages: Iterable[Arrays], batch: int = 0) -> None:
        """One message for each reader in turn. An empty one is not sent, and costs nothing.

        A writer that sends several times numbers its batches.
        """
        packed = (
            [Packed.of(reader, arrays)] if any(map(len, arrays.values())) else []
            for reader, arrays in zip(range(self.readers), messages, strict=True)
        )
        marks = save_messages(self._file(self.sent, writer, batch), packed, self._writer_bytes)
        if tiles := self.tiles:
            marks = marks[[*range(0, self.readers, tiles[1].size), self.readers]]
        note_sent(self.sent.name, [writer, batch, 0, b64encode(marks.tobytes()).decode()])

    def send_sorted(self, writer: int, sizes: Host, columns: Arrays, batch: int = 0) -> None:
        """For rows that are in the order of their readers: `sizes[r]` go to reader r."""
        bounds = pairwise([0, *np.cumsum(sizes).tolist()])
        messages = ({key: each[a:b] for key, each in columns.items()} for a, b in bounds)
        self.send(writer, messages, batch)

    def send_rows(self, writer: int, reader_of_row: Host, columns: Arrays, batch: int = 0) -> None:
        """Sends each row to one reader. The rows for a reader keep their order."""
        stops = np.cumsum(np.bincount(reader_of_row, minlength=self.readers))
        narrow = reader_of_row.astype(np.min_scalar_type(self.readers))  # for a radix sort
        by_reader = np.split(np.argsort(narrow, kind="stable"), stops[:-1])
        messages = (
            {key: each.take(rows, axis=0) for key, each in columns.items()} for rows in by_reader
        )
        self.send(writer, messages, batch)

    @property
    def sent(self) -> Location:
        """The writers' files have this name, and numbers."""
        return self.scratch.folder / f"{self.name}.sent"

    @property
    def received(self) -> Location:
        """The same, for the files that the readers read."""
        return self.scratch.folder / f"{self.name}.combined" if self.tiles else self.sent

    @property
    def tiles(self) -> tuple[Blocks, Blocks] | None:
        """The writers and the readers whose ranges one task combines, if that pays."""
        ranges, few = self.writers * self.readers, _MOST_RANGES_ON_DISK
        if not can_rename(self.scratch.folder):
            few = _FEW_RANGES_PER_TASK * (self.writers + self.readers)
        if ranges <= few or self.nbytes >= ranges * SMALL_RANGE_BYTES:
            return None
        fitting = max(1, _COMBINED_BYTES * ranges // max(self.nbytes, 1))
        tall = max(math.isqrt(fitting), fitting // self.readers)
        writers = Blocks.even(self.writers, tall)
        return writers, Blocks.even(self.readers, max(1, fitting // writers.size))

    @property
    def sending_cost(self) -> Cost:
        """Of all the writers."""
        return saving(self.nbytes, self.writers)

    @property
    def combining_cost(self) -> Cost:
        assert self.tiles
        groups, columns = map(len, self.tiles)
        return reads(self.nbytes, self.writers * columns) + saving(self.nbytes, groups * columns)

    @property
    def receiving_cost(self) -> Cost:
        """Of all the readers, if every writer has a message for each."""
        files = len(self.tiles[0]) if self.tiles else self.writers
        return reads(self.nbytes, files * self.readers)

    @property
    def combining_bytes(self) -> int:
        """What `combine` holds. At worst, one range is all that a writer sent."""
        return 2 * _COMBINED_BYTES + self._writer_bytes

    def inboxes(self, receipts: Sequence[Receipt]) -> Callable[[int], Inbox]:
        """Each reader's inbox, from the receipts of the tasks before it."""
        return partial(_inbox, self.received, _sent_files(self.received, receipts))

    def inboxes_to_combine(self, receipts: Sequence[Receipt]) -> Callable[[int], Inbox]:
        assert self.tiles
        (writers, readers), files = self.tiles, _sent_files(self.sent, receipts)

        def inbox(tile: int) -> Inbox:
            group, column = divmod(tile, len(readers))
            ranges = _inbox(self.sent, files, column).ranges
            return Inbox(self.sent, ranges[ranges["task"] // writers.size == group])

        return inbox

    def combine(self, tile: int, inbox: Inbox) -> None:
        """Sorts one tile's messages by reader, in several batches if they outgrow the estimate."""
        assert self.tiles
        first, stop = self.tiles[1][tile % len(self.tiles[1])]
        for batch, part in enumerate(inbox.parts(2 * _COMBINED_BYTES, "bytes")):
            by_reader: list[list[Packed]] = [[] for _ in range(first, stop)]
            for message in part.packed():
                by_reader[message.reader - first].append(message)
            file = self._file(self.received, tile, batch)
            marks = save_messages(file, by_reader, self.combining_bytes)
            note_sent(self.received.name, [tile, batch, first, b64encode(marks.tobytes()).decode()])

    @property
    def _writer_bytes(self) -> int:
        return self.nbytes // self.writers

    def _file(self, name: Location, task: int, batch: int) -> Location:
        return self.scratch.folder / f"{name.name}-{task}-{batch}"


@dataclass(frozen=True)
class _Files:
    """Files that are all for the same readers."""

    numbers: Host  # the task and the batch of each
    marks: Host  # a row for each

    def ranges(self, column: int) -> Host:
        ranges = np.empty(len(self.numbers), RANGE)
        ranges["task"], ranges["batch"] = self.numbers.T
        ranges["start"], ranges["stop"] = self.marks[:, column], self.marks[:, column + 1]
        return ranges[ranges["start"]["bytes"] < ranges["stop"]["bytes"]]


def _sent_files(name: Location, receipts: Sequence[Receipt]) -> dict[int, _Files]:
    """By their first reader."""
    found: dict[int, list[tuple[tuple[int, int], Host]]] = {}
    notes = {tuple(note) for receipt in receipts for note in receipt.sent.get(name.name, ())}
    for task, batch, first, marks in sorted(notes):
        found.setdefault(first, []).append(((task, batch), np.frombuffer(b64decode(marks), MARK)))
    return {first: _Files(*map(np.array, zip(*each, strict=True))) for first, each in found.items()}


def _inbox(name: Location, by_first: dict[int, _Files], reader: int) -> Inbox:
    for first, files in by_first.items():
        if first <= reader < first + files.marks.shape[1] - 1:
            return Inbox(name, files.ranges(reader - first))
    return Inbox(name, np.empty(0, RANGE))
