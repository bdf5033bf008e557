"""Some ranges of a source's rows, as a source."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ..kernels.arrays import Host
from .blocks import overlaps
from .sources import Joined, Source


class Window(Source):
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


def rows_of(source: Source, ranges: Iterable[tuple[int, int]]) -> Source:
    joined: list[tuple[int, int]] = []
    for start, stop in ranges:
        joined.append((joined.pop()[0] if joined and joined[-1][1] == start else start, stop))
    if joined == [(0, source.rows)]:
        return source
    chosen = Joined([Window(source, *each) for each in joined], source.dtype)
    chosen.name = source.name
    return chosen
