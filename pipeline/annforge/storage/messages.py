"""Files of *messages*, which are dicts of arrays. Any range of messages is read in one request.

A message is a prefix, its layout as JSON, and its arrays. The file has no table: where each range
ends, and the running checksum there, are given to the writer, which must hand them over.
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import DamagedScratchError
from ..kernels.arrays import Host, aligned_empty, ceil_div, round_up
from .checksums import bytes_of, checksum
from .files import Location, read_into, replacing
from .receipts import Extent, note_written
from .requests import read_ahead
from .scratch import Arrays

MARK = np.dtype([("bytes", "<i8"), ("rows", "<i8"), ("checksum", "<u4")])  # of a file, so far
RANGE = np.dtype([("task", "<i4"), ("batch", "<i4"), ("start", MARK), ("stop", MARK)])
_PREFIX = struct.Struct("<qqii")  # the message's bytes, rows and reader, and its layout's bytes
_ALIGNMENT = 64


@dataclass(frozen=True)
class Packed:
    """A message as it is stored. Its rows are those of its first array."""

    reader: int
    rows: int
    buffers: list[Host]

    @classmethod
    def of(cls, reader: int, arrays: Arrays) -> Packed:
        layout = [(key, each.dtype.str, each.shape) for key, each in arrays.items()]
        text, rows = json.dumps(layout).encode(), len(next(iter(arrays.values())))
        values = [bytes_of(np.ascontiguousarray(each)) for each in arrays.values()]
        head = round_up(_PREFIX.size + len(text), _ALIGNMENT)
        size = head + sum(round_up(len(each), _ALIGNMENT) for each in values)
        buffers = [bytes_of((_PREFIX.pack(size, rows, reader, len(text)) + text).ljust(head))]
        for each in values:
            buffers += each, np.zeros(-len(each) % _ALIGNMENT, np.uint8)
        return cls(reader, rows, buffers)


def save_messages(file: Location, ranges: Iterable[Iterable[Packed]], most_bytes: int) -> Host:
    """Gives a `MARK` for the start of the file, and for the end of each range."""
    marks, size, rows, running = [(0, 0, 0)], 0, 0, 0
    with replacing(file, most_bytes, sync="never") as opened:
        for messages in ranges:
            for message in messages:
                rows += message.rows
                for data in filter(len, message.buffers):
                    size, running = size + opened.write(data.data), checksum(data, running)
            marks.append((size, rows, running))
    note_written(file, Extent(0, size, running), output=False)
    return np.array(marks, MARK)


@dataclass(frozen=True, eq=False)
class Inbox:
    """Ranges of the files `NAME-TASK-BATCH`. Each iteration reads their messages."""

    name: Location
    ranges: Host  # of `RANGE`

    def __iter__(self) -> Iterator[Arrays]:
        return (_unpacked(message.buffers[0]) for message in self.packed())

    @property
    def rows(self) -> int:
        return int(self.sizes("rows").sum())

    def sizes(self, unit: str) -> Host:
        """Each range's `bytes` or `rows`."""
        return self.ranges["stop"][unit] - self.ranges["start"][unit]

    def parts(self, most: int, unit: str) -> list[Inbox]:
        """Its ranges, cut before each that starts past a multiple of `most` `bytes` or `rows`."""
        sizes = self.sizes(unit)
        cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // most)) + 1
        return [replace(self, ranges=each) for each in np.split(self.ranges, cuts) if len(each)]

    def batches(self, most_rows: int) -> Iterator[Arrays]:
        """Even batches of rows. All the messages must have the same columns."""
        rows = self.rows
        size = ceil_div(rows, ceil_div(rows, most_rows)) if rows else 1
        messages = _Rows(iter(self))
        return (messages.take(min(size, rows - start)) for start in range(0, rows, size))

    def packed(self) -> Iterator[Packed]:
        """An unusually large range is read in its turn, so that it does not hold up the others."""
        sizes, ranges = self.sizes("bytes"), self.ranges.tolist()
        usual = min(int(sizes.max(initial=0)), 4 * int(sizes.sum()) // max(1, len(sizes)))

        def early(number: int) -> Host | None:
            return self._read(ranges[number]) if sizes[number] <= usual else None

        found = read_ahead(early, range(len(ranges)), self.name, usual)
        for each in ranges:
            yield from _split(self._read(each) if (data := next(found)) is None else data)

    def _read(self, span: Any) -> Host:
        task, batch, (start, _, before), (stop, _, after) = span
        file = self.name.with_name(f"{self.name.name}-{task}-{batch}")
        data = aligned_empty((stop - start,), np.uint8)
        try:
            if read_into(file, start, data) == len(data) and checksum(data, before) == after:
                return data
        except FileNotFoundError:
            pass
        raise DamagedScratchError.of(file)


class _Rows:
    """The rows of some messages, laid end to end."""

    def __init__(self, messages: Iterator[Arrays]) -> None:
        self._messages, self._left = messages, Arrays()

    def take(self, count: int) -> Arrays:
        out, at = Arrays(), 0
        while at < count:
            message = self._left or next(self._messages)
            rows = len(next(iter(message.values())))
            taken = min(rows, count - at)
            self._left = {key: each[taken:] for key, each in message.items() if taken < rows}
            if rows == taken == count:
                return message
            for key, values in message.items():
                if key not in out:
                    out[key] = aligned_empty((count, *values.shape[1:]), values.dtype)
                out[key][at : at + taken] = values[:taken]
            at += taken
        if not self._left:  # which frees the last range, if there are no more
            self._left = next(self._messages, {})
        return out


def _split(data: Host) -> Iterator[Packed]:
    while len(data):
        size, rows, reader, _ = _PREFIX.unpack_from(data.data)
        yield Packed(reader, rows, [data[:size]])
        data = data[size:]


def _unpacked(data: Host) -> Arrays:
    at, arrays = _PREFIX.size + _PREFIX.unpack_from(data.data)[-1], Arrays()
    for key, dtype, shape in json.loads(data[_PREFIX.size : at].tobytes()):
        start = round_up(at, _ALIGNMENT)
        at = start + np.dtype(dtype).itemsize * math.prod(shape)
        arrays[key] = data[start:at].view(dtype).reshape(shape)
    return arrays
