"""What a task wrote and read, with checksums, so that its work can be checked later."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple, TypeAlias

from ..kernels.arrays import Host
from .checksums import bytes_of, checksum, file_checksum
from .durable import start_syncing, sync_all
from .files import Location, replacing
from .requests import writing_behind

_SYNC_EVERY_BYTES = 2**24


class Extent(NamedTuple):
    """A range of a file's bytes."""

    start: int
    size: int
    checksum: int


Extents: TypeAlias = dict[Location, list[Extent]]  # of each file, in order


@dataclass
class Receipt:
    summary: Any = None  # what the task returned
    written: list[tuple[Location, Extent]] = field(default_factory=list)
    read: dict[int, list[int]] = field(default_factory=dict)  # a source's checksums, by first row
    sent: dict[str, list[Any]] = field(default_factory=dict)  # where a shuffle's messages are

    def damaged(self) -> list[Location]:
        """The files that are no longer as they were written."""
        return [
            file
            for file, (start, size, expected) in self.written
            if file_checksum(file, start, size) != expected
        ]


_current: ContextVar[tuple[Receipt, set[Location]] | None] = ContextVar("receipt", default=None)


def with_receipt(work: Callable[[], Any], sync: bool) -> Receipt:
    """`sync` is for a process other than the client, whose syncs may not reach this machine."""
    receipt, outputs = Receipt(), set[Location]()
    token = _current.set((receipt, outputs))
    try:
        with writing_behind():
            receipt.summary = work()
    finally:
        _current.reset(token)
    if sync:
        sync_all(outputs)
    return receipt


def note_written(file: Location, *extents: Extent, output: bool = True) -> None:
    """An output outlives its job, and scratch does not."""
    if current := _current.get():
        current[0].written.extend([(file, extent) for extent in extents])
        current[1].update([file] * output)


def note_read(first_row: int, found: int) -> None:
    if (current := _current.get()) and found not in current[0].read.setdefault(first_row, []):
        current[0].read[first_row].append(found)


def note_sent(name: str, note: Any) -> None:
    if current := _current.get():
        current[0].sent.setdefault(name, []).append(note)


def write_output(file: Location, buffers: Iterable[bytes | Host], most_bytes: int = 0) -> None:
    with replacing(file, most_bytes, sync="soon") as opened:
        extent = write_extent(buffers, opened)
    note_written(file, extent)


def write_extent(buffers: Iterable[bytes | Host], file: BinaryIO, start: int = 0) -> Extent:
    """Writes and checksums the buffers. A local file is synced as it grows."""
    size = running = syncing = 0
    for data in map(bytes_of, buffers):
        size, running = size + file.write(data.data), checksum(data, running)
        if size - syncing >= _SYNC_EVERY_BYTES and file.seekable():
            start_syncing(file.fileno())
            syncing = size
    return Extent(start, size, running)


def extents_of(receipts: Iterable[Receipt]) -> Extents:
    found: dict[Location, set[Extent]] = {}
    for receipt in receipts:
        for file, extent in receipt.written:
            found.setdefault(file, set()).add(extent)
    return {file: sorted(extents) for file, extents in found.items()}
