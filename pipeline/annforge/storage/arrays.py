"""The named arrays of an index: those that are stored, and those that a job is writing."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..errors import DamagedIndexError, DamagedScratchError
from ..kernels.arrays import Host, aligned_empty
from .blocks import Blocks, overlaps
from .checksums import as_hex
from .files import Location, listing
from .receipts import Extents
from .segments import Segment
from .sources import Computed, Source

_MODEL_CHUNK_BYTES = 2**24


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

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Host:
        segments, lengths, at = self.segments[name], self.lengths(name), 0
        stop = sum(lengths) if stop is None else stop
        out = aligned_empty((stop - start, *segments[0].shape[1:]), segments[0].dtype)
        for number, first, last in overlaps(lengths, start, stop):
            at += len(segments[number].read_into(out[at : at + last - first], first))
        return out

    def source(self, name: str) -> Source:
        first, shape = self.segments[name][0], (self.blocks.rows, self.segments[name][0].shape[1])
        return Computed(
            partial(self.read, name), str(first.folder.parent.parent), shape, first.dtype
        )

    def stream(self, name: str) -> Iterator[Host]:
        return (self.read(name, start, stop) for start, stop in self.blocks)


@dataclass(frozen=True)
class NewArrays:
    folder: Location
    blocks: Blocks

    def __contains__(self, name: str) -> bool:
        return (self.folder / name / "zarr.json").is_file()

    def create(self, name: str, width: int, dtype: Any, chunk_rows: int | None = None) -> None:
        """A column, which tasks then `write`."""
        height = min(chunk_rows or self.blocks.size, self.blocks.rows)
        Segment(
            self.folder / name, (self.blocks.rows, width), np.dtype(dtype).name, height
        ).create()

    def put(self, name: str, values: Host) -> None:
        """Stores a small array whole, such as one of the model."""
        chunks = Blocks.even(len(values), max(1, _MODEL_CHUNK_BYTES // values[0].nbytes))
        Segment(self.folder / name, values.shape, values.dtype.name, chunks.size).create()
        self.write(name, 0, values)

    def write(self, name: str, start: int, rows: Host) -> None:
        self._open(name).write(start, rows)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Host:
        try:
            return Arrays({name: (self._open(name),)}, self.blocks).read(name, start, stop)
        except DamagedIndexError:
            raise DamagedScratchError.of(self.folder / name) from None

    def segments(self, written: Extents) -> dict[str, Segment]:
        """The arrays, once every task has finished, with the checksums from the tasks' receipts."""
        present, found = listing(self.folder), {}
        names = {name.partition("/")[0] for name in present if "/" in name}
        names |= {file.parent.name for file in written if file.parent.parent == self.folder}
        for name in sorted(names):
            segment = self._open(name)
            files = list(map(segment.file, range(len(segment.chunks))))
            for file in files:
                listed = present.get(f"{name}/{file.name}")
                if not listed or listed.size != segment.file_bytes or file not in written:
                    raise DamagedScratchError.of(file)
            checksums = as_hex([written[file][0].checksum for file in files])
            found[name] = replace(segment, checksums=checksums)
        return found

    def _open(self, name: str) -> Segment:
        try:
            return Segment.open(self.folder / name)
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            raise DamagedScratchError.of(self.folder / name / "zarr.json") from None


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
