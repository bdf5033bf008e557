"""Tells by their contents whether some rows of a source are those that an index holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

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
from ...storage.provenance import Digest, Held
from ...storage.sources import Source, Without
from ...storage.windows import Window

_ID_BLOCKS = 4


class Case(NamedTuple):
    """Is `held` what the source has from this row on?"""

    start: int
    held: Held

    @property
    def rows(self) -> tuple[int, int]:
        return self.start, self.start + self.held.file.rows


class _SpanDigest(NamedTuple):
    skipped: list[int]
    sums: list[tuple[int, int]]  # the checksum and the size of each batch


def cases_of(held: Iterable[Held], start: int = 0) -> Iterator[Case]:
    """For files that follow each other in the source."""
    for each in held:
        yield Case(start, each)
        start += each.file.rows


def same_rows(
    runner: Runner, index: StoredIndex, source: Source, ids: Source | None, cases: Sequence[Case]
) -> list[bool]:
    """Rows that several cases ask about are read once."""
    digests = _digests(runner, source, index.manifest.metric, cases)
    same = [digests[case.rows, case.held.dtype] == case.held.digest(source.dim) for case in cases]
    if ids:
        spans = index.manifest.blocks.spans(_ID_BLOCKS * index.manifest.block_rows)
        items = [
            (number, case, *span)
            for number, case in enumerate(cases)
            if same[number]
            for span in spans.cover(
                case.held.first_row, case.held.first_row + sum(case.held.lengths)
            )
        ]
        peak = 400 * spans.size + ids.chunk_bytes
        found = runner.map(
            "compare ids", partial(_same_ids, index, ids), items, peak, not ids.shared
        )
        for (number, *_), equal in zip(items, found, strict=True):
            same[number] &= equal
    return same


def _digests(
    runner: Runner, source: Source, metric: str, cases: Sequence[Case]
) -> dict[tuple[tuple[int, int], str], Digest | None]:
    block = min(source.rows, most_block_rows(source.dim))
    starts = np.array([start for start, _ in source.chunk_spans(block)])
    items, owners = [], []
    for (start, stop), dtype in dict.fromkeys((case.rows, case.held.dtype) for case in cases):
        cuts = [start, *starts[(starts > start) & (starts < stop)].tolist(), stop]
        items += [(first, last, dtype) for first, last in pairwise(cuts)]
        owners += [((start, stop), dtype)] * (len(cuts) - 1)
    task = partial(_read, source.tolerant(), metric)
    peak = 16 * block * source.dim + 2 * source.chunk_bytes
    found = runner.map("compare source", task, items, peak, local=not source.shared)
    parts: dict[Any, list[_SpanDigest | None]] = {}
    for owner, digest in zip(owners, found, strict=True):
        parts.setdefault(owner, []).append(digest)
    return {owner: _joined(own, owner[0][0]) for owner, own in parts.items()}


def _joined(chunk_spans: Sequence[_SpanDigest | None], start: int) -> Digest | None:
    if len(whole := [each for each in chunk_spans if each]) < len(chunk_spans):
        return None
    skipped = [row - start for each in whole for row in each.skipped]
    return Digest(skipped, combined(one for each in whole for one in each.sums))


def _read(source: Source, metric: str, item: tuple[int, int, str]) -> _SpanDigest | None:
    (at, stop, dtype), found = item, _SpanDigest([], [])
    for rows in source.stream(at, stop):
        bad = bad_rows(active_kernels(), rows, metric)[0]
        good = np.delete(rows, bad, axis=0) if len(bad) else rows
        if (own := checksum_as(good, dtype)) is None:
            return None
        found.skipped.extend((at + bad).tolist())
        found.sums.append((own, good.size * np.dtype(dtype).itemsize))
        at += len(rows)
    return found


def _same_ids(index: StoredIndex, ids: Source, item: tuple[int, Case, int, int]) -> bool:
    _, case, start, stop = item
    own: Source = Window(ids, *case.rows)
    own, first = Without(own, case.held.skipped) if case.held.skipped else own, case.held.first_row
    with suppress(InputError):  # those that the index holds passed this check
        given = checked_ids(own, start - first, stop - first)
        return np.array_equal(given, Ids(index).read(start, stop))
    return False
