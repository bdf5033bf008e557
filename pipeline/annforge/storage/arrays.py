"""The named arrays of an index: those that are stored, and those that a job is writing."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..errors import DamagedIndexError, DamagedScratchError
from ..kernels.arrays import Host, aligned_empty, ceil_div
from .blocks import Blocks, overlaps
from .checksums import as_hex
from .costs import Cost, reads
from .files import Location, can_rename, listing
from .receipts import Extents
from .requests import concurrently, finish_writes, read_ahead
from .segments import Segment
from .sources import Computed, Source

_MODEL_CHUNK_BYTES = 2**24
# The layouts of new arrays in object storage. No two jobs fill the same folder.
_layouts: dict[Location, Segment] = {}
_MOST_LAYOUTS = 1024


@dataclass(frozen=True)
class Arrays:
    """Each array is one or more segments laid end to end, since an extend adds a segment."""

    segments: Mapping[str, tuple[Segment, ...]]
    blocks: Blocks

    def __contains__(self, name: str) -> bool:
        return name in self.segments

    @property
    def nbytes(self) -> int:
        return sum(segment.nbytes for segments in self.segments.values() for segment in segments)

    def lengths(self, name: str) -> list[int]:
        return [segment.shape[0] for segment in self.segments.get(name, ())]

    def reading_cost(self, *names: str) -> Cost:
        """Of those arrays, whole."""
        segments = [each for name in names for each in self.segments[name]]
        chunks = [len(each.chunks) for each in segments]
        return reads(
            sum(n * s.file_bytes for n, s in zip(chunks, segments, strict=True)), sum(chunks)
        )

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Host:
        segments, lengths = self.segments[name], self.lengths(name)
        stop = sum(lengths) if stop is None else stop
        out = aligned_empty((stop - start, *segments[0].shape[1:]), segments[0].dtype)

        def read(overlap: tuple[int, int, int]) -> None:
            number, first, last = overlap
            at = sum(lengths[:number]) + first - start
            segments[number].read_into(out[at : at + last - first], first)

        concurrently(read, overlaps(lengths, start, stop), segments[0].folder)
        return out

    def read_texts(self, name: str, start: int, stop: int) -> Host:
        """Strings of bytes. Each segment is padded to its own longest."""
        found = []
        for number, first, last in overlaps(self.lengths(name), start, stop):
            width = (segment := self.segments[name][number]).shape[1]
            padded = segment.read_into(np.empty((last - first, width), np.uint8), first)
            found.append(padded.view(f"S{width}"))
        return np.concatenate(found)[:, 0]

    def source(self, name: str) -> Source:
        first, shape = self.segments[name][0], (self.blocks.rows, self.segments[name][0].shape[1])
        index = first.folder.parent.parent
        return Computed(partial(self.read, name), str(index), shape, first.dtype, index)

    def stream(self, name: str, ranges: Iterable[tuple[int, int]] | None = None) -> Iterator[Host]:
        """Some ranges, or every block. In object storage they are read ahead."""
        segments, ranges = self.segments[name], list(self.blocks if ranges is None else ranges)
        rows = max((stop - start for start, stop in ranges), default=0)
        held = max(ceil_div(rows, each.chunk_rows) * each.file_bytes for each in segments)
        return read_ahead(lambda each: self.read(name, *each), ranges, segments[0].folder, held)


@dataclass(frozen=True)
class NewArrays:
    folder: Location
    blocks: Blocks

    def __contains__(self, name: str) -> bool:
        return self.folder / name in _layouts or (self.folder / name / "zarr.json").is_file()

    def create(self, name: str, width: int, dtype: Any, chunk_rows: int | None = None) -> None:
        """A column, which tasks then `write`."""
        _remembered(self._column(name, width, dtype, chunk_rows)).create()

    def put(self, name: str, values: Host) -> None:
        """Stores a small array whole, such as one of the model."""
        chunks = Blocks.even(len(values), max(1, _MODEL_CHUNK_BYTES // values[0].nbytes))
        segment = Segment(self.folder / name, values.shape, values.dtype.name, chunks.size)
        _remembered(segment).create()
        segment.write(0, values)

    def write(self, name: str, start: int, rows: Host) -> None:
        self._open(name).write(start, rows)

    def fill(self, name: str, start: int, rows: Host) -> None:
        """Writes blocks of a column that nothing has created. Its first block creates it."""
        segment = self._column(name, rows.shape[1], rows.dtype)
        segment.folder.mkdir(exist_ok=True)
        if start == 0:
            segment.create()
        segment.write(start, rows)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Host:
        finish_writes(self.folder / name)
        try:
            return Arrays({name: (self._open(name),)}, self.blocks).read(name, start, stop)
        except DamagedIndexError:
            raise DamagedScratchError.of(self.folder / name) from None

    def segments(self, written: Extents) -> dict[str, Segment]:
        """The arrays, once every task has finished, with the checksums from the tasks' receipts."""
        present, found = listing(self.folder, is_folder=True), {}
        names = {name.partition("/")[0] for name in present if "/" in name}
        names |= {file.parent.name for file in written if file.parent.parent == self.folder}
        for segment in concurrently(self._described, sorted(names), self.folder):
            name, files = segment.folder.name, list(map(segment.file, range(len(segment.chunks))))
            for file in files:
                listed = present.get(f"{name}/{file.name}")
                if not listed or listed.size != segment.file_bytes or file not in written:
                    raise DamagedScratchError.of(file)
            checksums = as_hex([written[file][0].checksum for file in files])
            found[name] = replace(segment, checksums=checksums)
        return found

    def _column(self, name: str, width: int, dtype: Any, chunk_rows: int | None = None) -> Segment:
        height = min(chunk_rows or self.blocks.size, self.blocks.rows)
        return Segment(self.folder / name, (self.blocks.rows, width), np.dtype(dtype).name, height)

    def _open(self, name: str) -> Segment:
        return _layouts.get(self.folder / name) or _remembered(self._described(name))

    def _described(self, name: str) -> Segment:
        try:
            return Segment.open(self.folder / name)
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            raise DamagedScratchError.of(self.folder / name / "zarr.json") from None


def _remembered(segment: Segment) -> Segment:
    if not can_rename(segment.folder):
        if len(_layouts) >= _MOST_LAYOUTS:
            _layouts.clear()
        _layouts[segment.folder] = segment
    return segment


def concatenated(blocks: Iterator[Host], rows: int, most_bytes: int) -> Host:
    """Blocks as one array: in memory if it is small enough, else mapped from a temporary file."""
    first = next(blocks)
    shape, at = (rows, first.shape[1]), 0
    if first[0].nbytes * rows <= most_bytes:
        out = np.empty(shape, first.dtype)
    else:
        with tempfile.TemporaryFile() as file:
            out = np.memmap(file, first.dtype, "w+", shape=shape)
    for block in chain([first], blocks):
        out[at : at + len(block)], at = block, at + len(block)
    return out
