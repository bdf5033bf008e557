"""Tells by their contents whether some rows of a source are those that an index holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ...errors import InputError
from ...kernels import active_kernels
from ...runtime.runner import Runner
from ...stages.ids import checked_ids
from ...stages.metrics import bad_rows
from ...storage.blocks import most_block_rows
from ...storage.checked_sources import checksum_as
from ...storage.checksums import combined
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.provenance import Digest, IndexedRows
from ...storage.sources import Source, Window, without

_ID_BLOCKS = 4

Range: TypeAlias = tuple[int, int]


class Comparison(NamedTuple):
    """Asks whether the source has the `indexed` rows, from its row `start` on."""

    start: int
    indexed: IndexedRows

    @property
    def rows(self) -> Range:
        return self.start, self.start + self.indexed.file.rows


class _SpanDigest(NamedTuple):
    skipped: list[int]
    sums: list[tuple[int, int]]  # the checksum and the size of each batch


def comparisons_of(files: Iterable[IndexedRows], start: int = 0) -> Iterator[Comparison]:
    """One for each of some files that follow each other in the source."""
    for indexed in files:
        yield Comparison(start, indexed)
        start += indexed.file.rows


def same_rows(
    runner: Runner,
    index: StoredIndex,
    source: Source,
    ids: Source | None,
    comparisons: Sequence[Comparison],
) -> list[bool]:
    """Answers each comparison. Rows that several of them ask about are read once."""
    keys = [(each.rows, each.indexed.dtype) for each in comparisons]
    digests = _digests(runner, source, index.manifest.metric, keys)
    expected = (each.indexed.digest(source.dim) for each in comparisons)
    same = [bool(each) and digests[key] == each for key, each in zip(keys, expected, strict=True)]
    if ids:
        spans = index.manifest.blocks.spans(_ID_BLOCKS * index.manifest.block_rows)
        items = [
            (number, each, span)
            for number, each in enumerate(comparisons)
            if same[number]
            for span in spans.cover(*each.indexed.in_index)
        ]
        task, peak = partial(_same_ids, index, ids), 400 * spans.size + ids.chunk_bytes
        found = runner.map("compare ids", task, items, peak, local=not ids.shared)
        for (number, *_), equal in zip(items, found, strict=True):
            same[number] &= equal
    return same


def _digests(
    runner: Runner, source: Source, metric: str, keys: Iterable[tuple[Range, str]]
) -> dict[tuple[Range, str], Digest | None]:
    """The digest of each range of rows, as that dtype would store them."""
    block = min(source.rows, most_block_rows(source.dim))
    starts = np.array([start for start, _ in source.chunk_spans(block)])
    spans = {}
    for (start, stop), dtype in keys:
        cuts = [start, *starts[(starts > start) & (starts < stop)].tolist(), stop]
        spans[(start, stop), dtype] = [(span, dtype) for span in pairwise(cuts)]
    task, items = partial(_read, source.tolerant(), metric), list(chain(*spans.values()))
    peak = 16 * block * source.dim + 2 * source.chunk_bytes
    found = iter(runner.map("compare source", task, items, peak, local=not source.shared))
    return {key: _joined([next(found) for _ in spans[key]], key[0][0]) for key in spans}


def _joined(spans: Sequence[_SpanDigest | None], start: int) -> Digest | None:
    if len(whole := [each for each in spans if each]) < len(spans):
        return None
    skipped = [row - start for each in whole for row in each.skipped]
    return Digest(skipped, combined(one for each in whole for one in each.sums))


def _read(source: Source, metric: str, item: tuple[Range, str]) -> _SpanDigest | None:
    """It gives None if the dtype cannot hold these rows exactly."""
    ((at, stop), dtype), found = item, _SpanDigest([], [])
    for rows in source.stream(at, stop):
        bad = bad_rows(active_kernels(), rows, metric)[0]
        good = np.delete(rows, bad, axis=0) if len(bad) else rows
        if (checksum := checksum_as(good, dtype)) is None:
            return None
        found.skipped.extend((at + bad).tolist())
        found.sums.append((checksum, good.size * np.dtype(dtype).itemsize))
        at += len(rows)
    return found


def _same_ids(index: StoredIndex, ids: Source, item: tuple[int, Comparison, Range]) -> bool:
    _, comparison, (start, stop) = item
    kept = without(Window(ids, *comparison.rows), comparison.indexed.skipped)
    first = comparison.indexed.first_row
    with suppress(InputError):  # the ids that the index holds passed this check
        given = checked_ids(kept, start - first, stop - first)
        return np.array_equal(given, Ids(index).read(start, stop))
    return False
