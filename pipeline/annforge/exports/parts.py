"""Writes an export's files: each by one task, or a large one by many tasks at once.

Linux's NFS client sends whole pages, so two nodes that wrote to one page could undo each other's
bytes. A part therefore writes only the pages that it fills, and leaves its two ends in scratch. A
second stage writes each shared page from those.
"""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ..kernels.arrays import Host, ceil_div, round_up
from ..runtime.plan import Plan, Stage
from ..storage.checksums import bytes_of
from ..storage.durable import start_syncing
from ..storage.export_folder import Staging
from ..storage.files import Location, is_within
from ..storage.receipts import note_written, write_extent, write_output
from ..storage.scratch import Scratch

PAGE_BYTES = 2**21  # a huge page, which is the most that Linux caches as one
_PARTS_PER_JOIN = 16
Contents: TypeAlias = Callable[[], Iterable[bytes | Host]]


class Part(NamedTuple):
    """A range of a file's bytes."""

    size: int
    contents: Contents
    measure: Callable[[], int] | None = None  # if `size` is only an estimate, a task finds it out

    @classmethod
    def of(cls, *fields: bytes) -> Part:
        return cls(sum(map(len, fields)), partial(iter, fields))


class _Placed(NamedTuple):
    """A part, once its offset in its file is known."""

    file: Location
    start: int
    stop: int

    @property
    def pages(self) -> tuple[int, int]:
        """The range of the pages that it fills."""
        first = min(round_up(self.start, PAGE_BYTES), self.stop)
        return first, max(first, self.stop - self.stop % PAGE_BYTES)

    @property
    def ends(self) -> str:
        return f"ends-{self.file.name}-{self.start}-{self.stop}"


def write_stages(
    name: str, staging: Staging, whole: dict[str, list[Part]], cut: dict[str, list[Part]], peak: int
) -> Plan:
    """One task writes each file of `whole`, and one writes each part of a file of `cut`."""
    scratch, parts = staging.workspace.scratch, [part for each in cut.values() for part in each]
    sizes = {file: sum(part.size for part in each) for file, each in (whole | cut).items()}
    measures = [part.measure for part in parts if part.measure]
    wholes = [
        partial(_write_whole, staging, staging.place_for(file, sizes[file]), each)
        for file, each in whole.items()
    ]

    @cache
    def placed() -> list[_Placed]:
        """Not before the parts have been measured."""
        measured = (int(scratch.load(f"size-{task}")["size"]) for task in range(len(measures)))
        found = []
        for file, each in cut.items():
            lengths = (next(measured) if part.measure else part.size for part in each)
            ranges = pairwise(accumulate(lengths, initial=0))
            found += [_Placed(staging.files / file, *bounds) for bounds in ranges]
        return found

    def write(task: int) -> Callable[[], None]:
        if task >= len(parts):
            return wholes[task - len(parts)]
        return partial(_write_part, scratch, placed()[task], parts[task].contents)

    tasks, joins = len(parts) + len(wholes), ceil_div(len(parts), _PARTS_PER_JOIN)
    seams, total = cache(lambda: _seams(placed())), sum(sizes.values())
    measuring = Stage.on_host(
        "measure parts",
        operator.call,
        len(measures),
        peak,
        inputs=lambda task: partial(_save_size, scratch, task, measures[task]),
    )
    peak += 4 * PAGE_BYTES * bool(parts)
    writing = Stage.on_host(name, operator.call, tasks, peak, scratch_bytes=total, inputs=write)
    joining = Stage.on_host(
        "join parts",
        partial(_write_seams, scratch),
        joins,
        4 * PAGE_BYTES,
        scratch_bytes=min(total, PAGE_BYTES * len(parts)),
        inputs=lambda task: seams()[task::joins],
    )
    return [stage for stage in (measuring, writing, joining) if stage.tasks]


def _save_size(scratch: Scratch, task: int, measure: Callable[[], int]) -> None:
    scratch.save(f"size-{task}", size=measure())


_Seam: TypeAlias = tuple[Location, int, list[tuple[str, str]]]  # a page, and the ends that fill it


def _seams(parts: Sequence[_Placed]) -> list[_Seam]:
    found: dict[tuple[Location, int], list[tuple[str, str]]] = {}
    for part in parts:
        first, last = part.pages
        for end, start, stop in (("head", part.start, first), ("tail", last, part.stop)):
            if start < stop:
                page = part.file, start - start % PAGE_BYTES
                found.setdefault(page, []).append((part.ends, end))
    return [(*page, ends) for page, ends in found.items()]


def _write_whole(staging: Staging, file: Location, parts: Sequence[Part]) -> None:
    def buffers() -> Iterator[bytes | Host]:
        for part in parts:
            yield from part.contents()
        if not is_within(file, staging.files):
            staging.require_wanted()

    write_output(file, buffers(), sum(part.size for part in parts))


def _write_part(scratch: Scratch, part: _Placed, contents: Contents) -> None:
    (first, last), head, tail = part.pages, bytearray(), bytearray()

    def within_pages() -> Iterator[Host]:
        at = part.start
        for data in map(bytes_of, contents()):
            before, within, after = np.split(data, [max(first - at, 0), max(last - at, 0)])
            head.extend(before.data)
            tail.extend(after.data)
            at += len(data)
            yield within
        assert at == part.stop

    _write_at(part.file, first, within_pages())
    scratch.save(part.ends, head=np.frombuffer(head, np.uint8), tail=np.frombuffer(tail, np.uint8))


def _write_seams(scratch: Scratch, seams: Sequence[_Seam]) -> None:
    for file, start, ends in seams:
        _write_at(file, start, [np.concatenate([scratch.load(*end)[end[1]] for end in ends])])


def _write_at(file: Location, start: int, buffers: Iterable[Host]) -> None:
    with open(os.open(str(file), os.O_WRONLY | os.O_CREAT, 0o666), "wb") as opened:
        opened.seek(start)
        if (extent := write_extent(buffers, opened, start)).size:
            opened.flush()
            start_syncing(opened.fileno())
            note_written(file, extent)
