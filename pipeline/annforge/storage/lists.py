"""Inverted lists, kept as *runs*: entries that are sorted by list.

A build's tasks each send a run, and each build or extend stores one. Read together, the runs
give every list whole, with its entries in the order of their rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..kernels.arrays import Host, put_rows, ranks_within
from .arrays import Arrays
from .messages import Inbox


class Run(Protocol):
    def offsets(self, first: int, stop: int) -> Host:
        """Where the lists `first:stop` start, and where the last one ends."""

    def read(self, names: Sequence[str], start: int, stop: int) -> dict[str, Host]: ...


class _ReceivedRun:
    """Part of an inbox, in the order of its column `labels`. One such part is held at a time."""

    def __init__(self, part: Inbox, count: int, held: dict[Inbox, dict[str, Host]]) -> None:
        self._part, self._held = part, held
        sizes = np.bincount(self._columns()["labels"], minlength=count)
        self._offsets = np.append(0, np.cumsum(sizes))

    def offsets(self, first: int, stop: int) -> Host:
        return self._offsets[first : stop + 1]

    def read(self, names: Sequence[str], start: int, stop: int) -> dict[str, Host]:
        columns = self._columns()
        return {name: columns[name].take(columns["order"][start:stop], axis=0) for name in names}

    def _columns(self) -> dict[str, Host]:
        if self._part not in self._held:
            self._held.clear()
            (columns,) = self._part.batches(self._part.rows)
            self._held[self._part] = columns | {"order": columns["labels"].argsort(kind="stable")}
        return self._held[self._part]


@dataclass(frozen=True)
class _StoredRun:
    arrays: Arrays
    first_row: int
    all_offsets: Host

    def offsets(self, first: int, stop: int) -> Host:
        return self.all_offsets[first : stop + 1]

    def read(self, names: Sequence[str], start: int, stop: int) -> dict[str, Host]:
        first = self.first_row
        entries = {name: self.arrays.read(name, first + start, first + stop) for name in names}
        if "list_rows" in entries:
            entries["list_rows"] += first
        return entries


@dataclass(frozen=True)
class Lists:
    """List l is the entries `offsets[l]:offsets[l + 1]`."""

    runs: Sequence[Run]
    offsets: Host

    @classmethod
    def of(cls, runs: Sequence[Run], count: int) -> Lists:
        return cls(
            runs, sum((run.offsets(0, count) for run in runs), np.zeros(count + 1, np.int64))
        )

    @classmethod
    def received(cls, inbox: Inbox, count: int, most_rows: int) -> Lists:
        """An inbox that is too large to hold is read once to count, and again where needed."""
        held = dict[Inbox, dict[str, Host]]()
        parts = inbox.parts(most_rows, "rows")
        return cls.of([_ReceivedRun(part, count, held) for part in parts], count)

    @classmethod
    def stored(cls, arrays: Arrays) -> Lists:
        by_segment: Any = arrays.read("list_offsets") if "list_offsets" in arrays else []
        firsts = np.cumsum([0, *arrays.lengths("list_rows")]).tolist()
        runs = [_StoredRun(arrays, *each) for each in zip(firsts[:-1], by_segment, strict=True)]
        return cls.of(runs, arrays.lengths("centres")[0])

    def within(self, start: int, stop: int) -> Host:
        """The offsets of a range of entries."""
        return np.clip(self.offsets, start, stop) - start

    def labels(self, start: int, stop: int) -> Host:
        sizes = np.diff(self.within(start, stop))
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def read(self, names: Iterable[str], start: int, stop: int) -> dict[str, Host]:
        """A range of entries, which is one range of each run."""
        first = int(np.searchsorted(self.offsets, start, side="right")) - 1
        last, names = int(np.searchsorted(self.offsets, stop)), list(names)
        cursors, out = self.offsets[first:last] - start, dict[str, Host]()
        for run in self.runs:
            bounds = run.offsets(first, last)
            low, high = (np.clip(edge - cursors, 0, np.diff(bounds)) for edge in (0, stop - start))
            counts, begin = high - low, int(bounds[0] + low[0])
            if total := int(counts.sum()):
                entries = run.read(names, begin, begin + total)
                if total == stop - start:
                    return entries
                places = np.repeat(cursors + low, counts) + ranks_within(counts)
                for name, values in entries.items():
                    if name not in out:
                        out[name] = np.empty((stop - start, *values.shape[1:]), values.dtype)
                    put_rows(out[name], places, values)
            cursors = cursors + np.diff(bounds)
        return out
