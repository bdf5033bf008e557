"""Sources that are made of others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from ...kernels.arrays import Host
from ..blocks import overlaps
from ..files import Location
from ..journal import key_of
from ..requests import concurrently, read_ahead
from .base import Source


class Joined(Source):
    """Sources laid end to end, in one dtype."""

    def __init__(self, parts: Sequence[Source], dtype: Any = None) -> None:
        dtypes, names = {part.dtype for part in parts}, [part.name for part in parts]
        dtype = np.dtype(dtype or (dtypes.pop() if len(dtypes) == 1 else np.float32))
        shape = sum(part.rows for part in parts), *parts[0].shape[1:]
        super().__init__(
            " + ".join(names if len(names) < 4 else [names[0], "others"]), shape, dtype
        )
        self._parts, self.shared = parts, all(part.shared for part in parts)
        self.converted = next((part.converted for part in parts if part.converted), None)
        self.chunk = max(min(part.chunk[0], part.rows) for part in parts), self.dim
        self.chunk = parts[0].chunk if len(parts) == 1 else self.chunk
        self.streams = all(part.streams for part in parts)
        self.notices = list(dict.fromkeys(text for part in parts for text in part.notices))

    @property
    def parts(self) -> list[Source]:
        return list(self._parts)

    @property
    def chunk_bytes(self) -> int:
        return max(part.chunk_bytes for part in self._parts)

    @property
    def files(self) -> list[tuple[str, int]]:
        return [file for part in self._parts for file in part.files]

    @property
    def locations(self) -> list[Location]:
        return self._parts[0].locations

    @property
    def place(self) -> Location | None:
        return self._parts[0].place

    def where(self, row: int) -> str:
        part, row_in_part, _ = next(self._overlaps(row, row + 1))
        return part.where(row_in_part)

    def identity(self) -> str:
        return key_of(concurrently(lambda part: part.identity(), self._parts, self.place))

    def chunk_spans(self, least: int) -> list[tuple[int, int]]:
        firsts = accumulate((part.rows for part in self._parts), initial=0)
        return [
            (first + start, first + stop)
            for first, part in zip(firsts, self._parts, strict=False)
            for start, stop in part.chunk_spans(least)
        ]

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        for part, first, last in self._overlaps(start, stop):
            yield from map(self._as_given, part.stream(first, last))

    def tolerant(self) -> Source:
        parts = [part.tolerant() for part in self._parts]
        widened = (new.dtype for new, old in zip(parts, self._parts, strict=True) if new is not old)
        dtype = np.result_type(self.dtype, *widened)
        other = Joined(parts, np.int64 if dtype == np.float64 else dtype)  # of uint64 and int64
        other.name, other.path, other.array = self.name, self.path, self.array
        return other

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        def read(overlap: tuple[Source, int, int]) -> Host:
            part, first, last = overlap
            values = part.read(first, last, columns)
            signed = self.dtype == np.int64
            return part.as_int64(values, first) if signed else self._as_given(values)

        if len(some := list(self._overlaps(start, stop))) == 1:
            return read(some[0])
        held = max(part.chunk_bytes for part, _, _ in some)
        return np.concatenate(list(read_ahead(read, some, self.place, held)))

    def _overlaps(self, start: int, stop: int) -> Iterator[tuple[Source, int, int]]:
        found = overlaps([part.rows for part in self._parts], start, stop)
        return ((self._parts[part], first, last) for part, first, last in found)


def positions_of(rows: Host, skipped: Host) -> Host:
    """Where rows were before some others, in rising order, were left out."""
    return rows + np.searchsorted(skipped - np.arange(len(skipped)), rows, side="right")


def without(source: Source, skipped: Sequence[int]) -> Source:
    return _Without(source, skipped) if skipped else source


class _Without(Source):
    """A source less some rows."""

    def __init__(self, source: Source, skipped: Sequence[int]) -> None:
        self._whole, self._skipped = source.tolerant(), np.array(skipped, np.int64)
        # A null id in a row that is kept must stay -1, so that it is refused.
        dtype = source.dtype if self._whole.dtype.kind == "f" else self._whole.dtype
        super().__init__(source.name, (source.rows - len(skipped), *source.shape[1:]), dtype)
        self.shared, self.notices = source.shared, source.notices
        self.streams = source.streams
        self.chunk = (source.chunk[0], self.dim)

    @property
    def chunk_bytes(self) -> int:
        return self._whole.chunk_bytes

    @property
    def place(self) -> Location | None:
        return self._whole.place

    def where(self, row: int) -> str:
        return self._whole.where(int(positions_of(np.array([row]), self._skipped)[0]))

    def chunk_spans(self, least: int) -> list[tuple[int, int]]:
        edges = np.array(self._whole.chunk_spans(least))
        return [
            (a, b) for a, b in (edges - np.searchsorted(self._skipped, edges)).tolist() if a < b
        ]

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        at, last = positions_of(np.array([start, stop - 1]), self._skipped).tolist()
        for rows in self._whole.stream(at, last + 1):
            yield self._as_given(self._kept(rows, at))
            at += len(rows)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        first, last = positions_of(np.array([start, stop - 1]), self._skipped).tolist()
        return self._kept(self._whole.read(first, last + 1, columns), first)

    def _kept(self, rows: Host, first: int) -> Host:
        low, high = np.searchsorted(self._skipped, [first, first + len(rows)])
        return np.delete(rows, self._skipped[low:high] - first, axis=0) if low < high else rows


class Window(Source):
    """One range of a source's rows."""

    def __init__(self, whole: Source, start: int, stop: int) -> None:
        super().__init__(whole.name, (stop - start, *whole.shape[1:]), whole.dtype)
        self._whole, self._start = whole, start
        self.shared, self.streams, self.chunk = whole.shared, whole.streams, whole.chunk
        self.converted, self.stored_bytes = whole.converted, whole.stored_bytes

    @property
    def chunk_bytes(self) -> int:
        return self._whole.chunk_bytes

    @property
    def files(self) -> list[tuple[str, int]]:
        names, lengths = zip(*self._whole.files, strict=True)
        return [
            (f"{names[part]} from row {first} on" if first else names[part], last - first)
            for part, first, last in overlaps(list(lengths), self._start, self._start + self.rows)
        ]

    @property
    def place(self) -> Location | None:
        return self._whole.place

    def where(self, row: int) -> str:
        return self._whole.where(self._start + row)

    def chunk_spans(self, least: int) -> list[tuple[int, int]]:
        moved = ((a - self._start, b - self._start) for a, b in self._whole.chunk_spans(least))
        return [(max(a, 0), min(b, self.rows)) for a, b in moved if b > 0 and a < self.rows]

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        return self._whole.stream(self._start + start, self._start + stop)

    def tolerant(self) -> Source:
        return Window(self._whole.tolerant(), self._start, self._start + self.rows)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return self._whole.read(self._start + start, self._start + stop, columns)


class AsText(Window):
    """Integer ids for an index of strings. A text file cannot say which its digits are."""

    def __init__(self, numbers: Source) -> None:
        super().__init__(numbers, 0, numbers.rows)
        self.dtype, self.notices = np.dtype("U20"), numbers.notices

    def identity(self) -> str:
        return self._whole.identity()


def rows_of(source: Source, ranges: Iterable[tuple[int, int]]) -> Source:
    joined: list[tuple[int, int]] = []
    for start, stop in ranges:
        joined.append((joined.pop()[0] if joined and joined[-1][1] == start else start, stop))
    if joined == [(0, source.rows)]:
        return source
    chosen = Joined([Window(source, *each) for each in joined], source.dtype)
    chosen.name = source.name
    return chosen
