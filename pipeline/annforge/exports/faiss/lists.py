"""Faiss's inverted lists: each list's codes, and then its ids."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ...kernels.arrays import Host
from ...storage.blocks import Blocks
from ...storage.columns import LIST_IDS
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.lists import Lists
from ...storage.requests import read_ahead
from ..parts import Contents, Part, bytes_within
from .fields import count, later_vector

ID_BYTES = 8
_MOST_CHUNKS = 8  # in a batch
Converter: TypeAlias = Callable[[Host, Host], Host]  # from stored codes and their lists to Faiss's


@dataclass(frozen=True)
class Entries:
    """An index's entries in the order of their lists, as Faiss has them."""

    index: StoredIndex
    code_bytes: int
    converter: Callable[[], Converter] | None = None

    def codes(self, lists: Lists, start: int, stop: int) -> Iterator[Host]:
        convert = self.converter() if self.converter else None
        for batch in _stored("list_codes", self.index, lists, start, stop):
            for first, last in Blocks(len(batch), self.index.manifest.block_rows):
                codes = batch[first:last]
                yield (
                    convert(codes, lists.labels(start + first, start + last)) if convert else codes
                )
            start += len(batch)

    def ids(self, lists: Lists) -> Part:
        return Part.of_rows(self.index.manifest.rows, ID_BYTES, partial(_ids, self.index, lists))

    def part(self, size: int, contents: Contents) -> Part:
        return Part(size, contents).reading(self.index, "list_codes", _id_column(self.index))


def array_lists(entries: Entries) -> list[Part]:
    manifest = entries.index.manifest
    lists, size = manifest.params["n_lists"], manifest.rows * (entries.code_bytes + ID_BYTES)
    return [
        Part.of(b"ilar", count(lists), count(entries.code_bytes), b"full"),
        *later_vector(lists, 8, partial(list_sizes, entries.index)),
        entries.part(size, partial(_contents, entries)),
    ]


def list_sizes(index: StoredIndex) -> Host:
    return np.diff(Lists.stored(index.arrays).offsets)


def batch_bytes(index: StoredIndex) -> int:
    runs = index.segments.get("list_codes")
    return _batches(index).size * (runs[0].nbytes // runs[0].shape[0] + 16) if runs else 0


def _batches(index: StoredIndex) -> Blocks:
    """Each reads a range of every run, in whole chunks, so with more runs they are longer."""
    runs = index.segments["list_codes"]
    chunks = min(2 * len(runs) - 1, _MOST_CHUNKS)
    return Blocks(index.manifest.rows, chunks * max(run.chunk_rows for run in runs))


def _contents(entries: Entries, start: int, stop: int) -> Iterator[Host]:
    lists, rows = Lists.stored(entries.index.arrays), entries.index.manifest.rows
    codes = Part.of_rows(rows, entries.code_bytes, partial(entries.codes, lists))
    sizes = np.outer(np.diff(lists.offsets), [entries.code_bytes, ID_BYTES])
    return interleaved([codes, entries.ids(lists)], sizes, start, stop)


def interleaved(sides: Sequence[Part], sizes: Host, start: int, stop: int) -> Iterator[Host]:
    """A range of bytes, where each list has `sizes[list, side]` of each side in turn.

    Any such range holds one range of each side.
    """
    bounds = np.append(0, sizes.cumsum())
    before, lengths = (np.diff(bounds.clip(*ends)) for ends in ((0, start), (start, stop)))
    firsts, totals = (each.reshape(sizes.shape).sum(axis=0).tolist() for each in (before, lengths))
    ranges = zip(sides, firsts, totals, strict=True)
    return _in_turn([bytes_within([part], at, at + total) for part, at, total in ranges], lengths)


def _in_turn(streams: Sequence[Iterator[Host]], lengths: Host) -> Iterator[Host]:
    """Takes each of these numbers of bytes, from each stream in turn."""
    left = [np.empty(0, np.uint8)] * len(streams)
    for turn in np.flatnonzero(lengths).tolist():
        side, wanted = turn % len(streams), int(lengths[turn])
        while wanted > len(left[side]):
            yield left[side]
            wanted, left[side] = wanted - len(left[side]), next(streams[side])
        yield left[side][:wanted]
        left[side] = left[side][wanted:]


def _stored(name: str, index: StoredIndex, lists: Lists, start: int, stop: int) -> Iterator[Host]:
    batches, first = _batches(index), index.segments[name][0]
    held = batches.size * first.nbytes // first.shape[0]
    return read_ahead(
        lambda batch: lists.read([name], *batch)[name], batches.cover(start, stop), index.path, held
    )


def _ids(index: StoredIndex, lists: Lists, start: int, stop: int) -> Iterator[Host]:
    stored = _stored(_id_column(index), index, lists, start, stop)
    return stored if index.manifest.ids else map(Ids(index).positions, stored)


def _id_column(index: StoredIndex) -> str:
    return LIST_IDS if index.manifest.ids == "int64" else "list_rows"
