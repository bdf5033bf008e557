"""A file as a list of parts, each of a known size. Any range of its bytes can be made alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from ..kernels.arrays import Host, ceil_div
from ..runtime.plan import Stage
from ..storage.blocks import overlaps
from ..storage.checksums import bytes_of
from ..storage.costs import FREE, Cost, reads
from ..storage.index import StoredIndex

Contents: TypeAlias = Callable[[int, int], Iterable[bytes | Host]]  # of a range of bytes or rows


class Part(NamedTuple):
    """A range of a file's bytes. A task calls `contents` once, for all that it wants of them."""

    size: int
    contents: Contents
    measuring: Stage | None = None  # it must run first, unless one task writes the whole file
    cost: Cost = FREE  # of making all of it
    each_task: Cost = FREE  # what one more task adds to that

    @classmethod
    def of(cls, *fields: bytes) -> Part:
        return cls.of_rows(1, sum(map(len, fields)), partial(_whole, partial(b"".join, fields)))

    @classmethod
    def made(cls, size: int, make: Callable[[], bytes | Host]) -> Part:
        """Something that a task makes whole, from an array of the model."""
        whole = cls.of_rows(1, size, partial(_whole, make))
        return whole._replace(cost=reads(size), each_task=reads(size))

    @classmethod
    def of_rows(cls, rows: int, row_bytes: int, contents: Contents) -> Part:
        """`contents` is given a range of rows."""
        return cls(rows * row_bytes, partial(_of_rows, row_bytes, contents))

    def reading(self, index: StoredIndex, *names: str, work: Cost = FREE) -> Part:
        """With the cost of those arrays. Two tasks read the chunk in which their ranges meet."""
        arrays = [index.segments[name] for name in names if name in index.segments]
        every = (reads(each.nbytes, len(each.chunks)) for segments in arrays for each in segments)
        shared = (reads(segments[0].file_bytes) for segments in arrays)
        return self._replace(cost=sum(every, self.cost + work), each_task=sum(shared, FREE))


Files: TypeAlias = dict[str, list[Part]]


def size_of(parts: Sequence[Part]) -> int:
    return sum(part.size for part in parts)


def bytes_within(parts: Sequence[Part], start: int, stop: int) -> Iterator[Host]:
    for number, first, last in overlaps([part.size for part in parts], start, stop):
        yield from map(bytes_of, parts[number].contents(first, last))


def trimmed(
    buffers: Iterable[bytes | Host], held: tuple[int, int], start: int, stop: int
) -> Iterator[Host]:
    """The bytes `start:stop`, from buffers that hold the wider range `held`."""
    at, end = held
    for data in map(bytes_of, buffers):
        yield data[max(start - at, 0) : max(stop - at, 0)]
        at += len(data)
    assert at == end


def _whole(make: Callable[[], bytes | Host], *_: int) -> list[bytes | Host]:
    return [make()]


def _of_rows(row_bytes: int, contents: Contents, start: int, stop: int) -> Iterator[Host]:
    first, last = start // row_bytes, ceil_div(stop, row_bytes)
    return trimmed(contents(first, last), (first * row_bytes, last * row_bytes), start, stop)
