"""Rows cut into blocks, which are read or computed at once, and into spans of blocks for tasks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..kernels.arrays import Host, ceil_div

_BLOCK_VALUES, _BLOCK_ROWS = 2**22, 2**16
_MOST_PASS_SPANS = 1024


def most_block_rows(dim: int) -> int:
    return max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // dim))


@dataclass(frozen=True)
class Blocks:
    """Rows cut into ranges of `size`. One task writes a block, so every chunk has one writer."""

    rows: int
    size: int

    @classmethod
    def even(cls, rows: int, most: int) -> Blocks:
        return cls(rows, ceil_div(rows, ceil_div(rows, most)))

    def __len__(self) -> int:
        return ceil_div(self.rows, self.size)

    def __getitem__(self, block: int) -> tuple[int, int]:
        return block * self.size, min((block + 1) * self.size, self.rows)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return (self[block] for block in range(len(self)))

    @property
    def sizes(self) -> list[int]:
        return [stop - start for start, stop in self]

    def spans(self, most: int) -> Blocks:
        """Spans of whole blocks: of at most `most` rows, but at least one block."""
        blocks = Blocks.even(max(1, len(self)), max(1, most // self.size))
        return Blocks(self.rows, self.size * blocks.size)

    @property
    def pass_spans(self) -> Blocks:
        """The tasks of a pass over all the rows. Two blocks let one be read as another is used.

        Their size and their number grow together, since each task has a fixed cost.
        """
        blocks = max(2, ceil_div(math.isqrt(len(self)), 4), ceil_div(len(self), _MOST_PASS_SPANS))
        return self.spans(self.size * blocks)

    def cover(self, start: int, stop: int) -> list[tuple[int, int]]:
        """A range, cut where blocks end."""
        blocks = (self[block] for block in self.within(start, stop))
        return [(max(first, start), min(last, stop)) for first, last in blocks if start < stop]

    def within(self, start: int, stop: int) -> range:
        return range(start // self.size, ceil_div(stop, self.size))


def picked(read: Callable[[int, int], Host], blocks: Blocks, rows: Host) -> Host:
    """The rows with these rising numbers, at least one. Only their blocks are read."""
    cuts = np.flatnonzero(np.diff(rows // blocks.size)) + 1
    by_block = ((blocks[int(some[0]) // blocks.size], some) for some in np.split(rows, cuts))
    return np.concatenate([read(*block).take(some - block[0], axis=0) for block, some in by_block])


def overlaps(lengths: list[int], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """For arrays laid end to end: each one that `start:stop` touches, and the range within it."""
    for number, length in enumerate(lengths):
        if max(start, 0) < min(stop, length):
            yield number, max(start, 0), min(stop, length)
        start, stop = start - length, stop - length


def coalesced(edges: Iterable[int], least: int) -> list[tuple[int, int]]:
    """The ranges between rising edges. Neighbours are joined while they hold at most `least`."""
    spans = list[tuple[int, int]]()
    for start, stop in pairwise(edges):
        if spans and stop - spans[-1][0] <= least:
            spans[-1] = spans[-1][0], stop
        elif start < stop:
            spans.append((start, stop))
    return spans


def gathered(read: Callable[[int, int], Host], blocks: Blocks, rows: Host) -> Host:
    """As `picked`, for rows in any order."""
    if (rows[1:] >= rows[:-1]).all():
        return picked(read, blocks, rows)
    found = picked(read, blocks, rows[order := rows.argsort()])
    out = np.empty_like(found)
    out[order] = found
    return out
