"""The two sides of a selection: the rows that are offered, and those that the index holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Host
from ...storage.attributes import column_of
from ...storage.blocks import Blocks, coalesced, most_block_rows
from ...storage.columns import HASHES
from ...storage.conditions import Condition
from ...storage.hashes import UNKNOWN, row_hashes
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.scratch import Arrays
from ...storage.sources import Declared, Source
from ..ids import checked_ids

_MOST_SPAN_ROWS, _FEWEST_SPANS = 2**18, 16


class Unchanged(NamedTuple):
    """The good rows of a file that has not been written since the index read it."""

    was: int  # where they start in the index's sources
    start: int  # and in the source as it is now
    rows: int


@dataclass(frozen=True)
class Rules:
    types: Mapping[str, str]  # of the attributes
    where: Condition | None = None
    latest_by: str | None = None
    split: int | None = None
    partition_by: str | None = None


def narrow(rows: Host) -> Host:
    """Row numbers, in 4 bytes if they fit."""
    return rows.astype(np.int32) if rows.max(initial=0) < 2**31 else rows


def span_rows(rows: int, block_rows: int) -> int:
    return max(block_rows, min(rows // _FEWEST_SPANS, _MOST_SPAN_ROWS))


@dataclass(frozen=True)
class Offered:
    """Ids with no vectors are rows to delete."""

    ids: Source
    vectors: Source | None
    dtype: np.dtype[Any]  # that the vectors are stored as
    attributes: Mapping[str, Source] = field(default_factory=dict)
    unchanged: tuple[Unchanged, ...] = ()
    # Whether the index holds just the rows of those files that it should, so none is read at all.
    is_trusted: bool = False
    known_spans: list[tuple[int, int]] | None = None

    def without_rows(self) -> Offered:
        def declared(source: Source) -> Source:
            return Declared(source.name, source.shape, source.dtype)

        ids, vectors = declared(self.ids), self.vectors and declared(self.vectors)
        return replace(self, ids=ids, vectors=vectors, attributes={}, known_spans=self.spans)

    @property
    def spans(self) -> list[tuple[int, int]]:
        """None is partly in a file that has not changed."""
        if self.known_spans:
            return self.known_spans
        rows, source = self.ids.rows, self.vectors or self.ids
        least = span_rows(rows, most_block_rows(source.dim))
        edges = np.array([0, *(stop for _, stop in source.chunk_spans(least))])
        is_same = self.is_unchanged(edges[:-1])
        cuts = np.flatnonzero(is_same[1:] != is_same[:-1]) + 1
        runs = zip([0, *cuts], [*cuts, len(is_same)], strict=True)
        return [span for a, b in runs for span in coalesced(edges[a : b + 1].tolist(), least)]

    @property
    def is_shared(self) -> bool:
        return all(each.shared for each in self._sources)

    @property
    def chunk_bytes(self) -> int:
        return max(each.chunk_bytes for each in self._sources)

    def is_unchanged(self, rows: Host) -> Host:
        return _moved(rows, [(each.start, 0, each.rows) for each in self.unchanged]) >= 0

    def now_at(self, source_rows: Host) -> Host:
        """Where the index's rows are offered, or -1 if their file has changed."""
        return _moved(source_rows, list(self.unchanged))

    def attribute(self, name: str, start: int, stop: int) -> Host:
        return self.attributes[name].read(start, stop)[:, 0]

    def compared(self, rules: Rules, start: int, stop: int, with_hashes: bool) -> Arrays:
        """A column that says nothing is left out, as in `Held.compared`."""
        ids, passes = checked_ids(self.ids, start, stop), np.full(stop - start, bool(self.vectors))
        found = {"ids": ids, "at": narrow(np.arange(start, stop)), "passes": passes}
        if not self.vectors:
            return found
        if rules.where:
            passes &= rules.where.mask(rules.types, lambda name: self.attribute(name, start, stop))
        if rules.latest_by:
            found["latest"] = self.attribute(rules.latest_by, start, stop)
        if with_hashes and passes.any() and not self.is_unchanged(np.array([start]))[0]:
            batches = self.vectors.tolerant().stream(start, stop)
            found["hashes"] = np.concatenate([row_hashes(self.as_stored(each)) for each in batches])
        return found

    def as_stored(self, vectors: Host) -> Host:
        with np.errstate(invalid="ignore"):  # a null matters only if its row is selected
            return vectors.astype(self.dtype, copy=False)

    @property
    def _sources(self) -> list[Source]:
        return [self.ids, *self.attributes.values(), *([self.vectors] if self.vectors else [])]


def _moved(rows: Host, ranges: list[tuple[int, int, int]]) -> Host:
    """Each range has where it starts, where it goes and its length. Other rows become -1."""
    starts, goals, lengths = np.array(sorted([(-1, 0, 0), *ranges])).T
    nearest = starts.searchsorted(rows, "right") - 1
    offsets = rows - starts[nearest]
    return np.where(offsets < lengths[nearest], goals[nearest] + offsets, -1)


@dataclass(frozen=True)
class Held:
    index: StoredIndex
    vectors: Source | None  # if it keeps them in the order of their rows

    @property
    def spans(self) -> Blocks:
        manifest = self.index.manifest
        return manifest.blocks.spans(span_rows(manifest.rows, manifest.block_rows))

    def attribute(self, name: str, start: int, stop: int) -> Host:
        column = column_of(name, self.index.manifest.attributes)
        return self.index.arrays.read_texts(column, start, stop)

    def stored_hashes(self, start: int, stop: int) -> Host:
        if HASHES in self.index.arrays:
            return self.index.arrays.read(HASHES, start, stop)[:, 0]
        return np.full(stop - start, UNKNOWN, np.uint64)

    def part_of(self, rows: Host) -> Host:
        return np.searchsorted(self.index.part_edges, rows, "right") - 1

    def compared(self, offered: Offered, latest_by: str | None, start: int, stop: int) -> Arrays:
        """It leaves out `at` if no row has one, and `hashes` if none is needed."""
        ids, at = Ids(self.index), np.full(stop - start, -1)
        at = offered.now_at(ids.source_rows(start, stop)) if offered.unchanged else at
        found = {"ids": ids.read(start, stop), "rows": narrow(np.arange(start, stop))}
        found |= {"at": narrow(at)} if (at >= 0).any() else {}
        if offered.vectors and (at < 0).any():
            found["hashes"] = hashes = self.stored_hashes(start, stop)
            for first, last in self.index.manifest.blocks.cover(start, stop):
                some = slice(first - start, last - start)
                if self.vectors and ((at[some] < 0) & (hashes[some] == UNKNOWN)).any():
                    hashes[some] = row_hashes(self.vectors.read(first, last))
        return found | ({"latest": self.attribute(latest_by, start, stop)} if latest_by else {})
