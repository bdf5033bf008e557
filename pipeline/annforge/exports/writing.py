"""Writes an export's files. A large one is cut into spans of bytes, with a task for each.

On a file system a task writes at its offset, and on object storage it uploads parts. Spans end at
multiples of 2 MiB, because Linux's NFS client sends whole pages: two nodes that wrote to one page
could undo each other's bytes.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import DamagedScratchError, notice
from ..kernels.arrays import Host, ceil_div, round_up
from ..runtime.plan import Finished, Plan, Stage
from ..storage.blocks import Blocks
from ..storage.checksums import checksum
from ..storage.costs import FREE, Cost, reads, writes
from ..storage.durable import start_syncing
from ..storage.export_folder import Staging
from ..storage.files import Location, can_write_at_offsets, relative
from ..storage.journal import task_name
from ..storage.receipts import Extent, note_written, write_extent, write_output
from ..storage.requests import concurrently, finish_writes, write_behind
from ..storage.uploads import MOST_PARTS, Upload, Uploaded, open_upload, recorded_upload
from ..storage.workspaces import Workspace
from .parts import Files, Part, bytes_within, size_of

Answer = TypeVar("Answer")
PAGE_BYTES = 2**21  # a huge page, which is the most that Linux caches as one
UPLOAD_BYTES = 3 * PAGE_BYTES, 8 * PAGE_BYTES  # of a request, unless that would need too many
TASK_BYTES = 2**26, 2**28  # that a task reads or writes
_TASKS = 32  # a file has so many before they grow
_SMALL_BYTES = 2**20  # one task writes all such files
_UPLOAD = reads(0, 3) + writes(0, 4)  # to begin it, record it, list its parts and complete it


class Cut(NamedTuple):
    """A file's bytes, as they are uploaded and as tasks make them. Only the last is shorter."""

    uploads: Blocks
    spans: Blocks

    @classmethod
    def of(cls, size: int, read_bytes: float) -> Cut:
        moved = max(size, read_bytes)
        span = int(size * np.clip(moved / _TASKS, *TASK_BYTES) / moved)
        least = max(int(np.clip(span, *UPLOAD_BYTES)), ceil_div(size, MOST_PARTS))
        uploads = Blocks(size, round_up(least, PAGE_BYTES))
        return cls(uploads, uploads.spans(span))


class _Span(NamedTuple):
    file: str
    start: int
    stop: int


class _Sent(NamedTuple):
    """The summary of a task that has uploaded its span."""

    checksum: int
    tags: list[str]


def write_stages(
    before: Plan,
    name: str,
    staging: Staging,
    files: Files,
    peak: int,
    on_device: bool,
    earlier_stages: int = 0,
) -> Plan:
    """The stages `before`, and then those that write these files."""
    costs = {file: sum((part.cost for part in each), FREE) for file, each in files.items()}
    cuts = {file: Cut.of(size_of(each), costs[file].read_bytes) for file, each in files.items()}
    measuring = [
        part.measuring
        for file, each in files.items()
        for part in each
        if part.measuring and len(cuts[file].spans) > 1
    ]
    writer = _Writer(staging, files, cuts, earlier_stages + len(before) + len(measuring))
    tasks, total = writer.tasks, sum(map(size_of, files.values()))
    cost = sum((costs[file] + _overhead(files[file], cuts[file]) for file in files), FREE)
    uploads = not can_write_at_offsets(staging.files)
    held = max(min(cut.uploads.size, cut.uploads.rows) for cut in cuts.values())
    stage = Stage(
        name,
        writer.write,
        len(tasks),
        peak + 2 * held * uploads,
        "",
        summarize=writer.check_uploads if uploads else None,
        on_device=on_device,
        scratch_bytes=total,
        inputs=tasks.__getitem__,
        cost=replace(cost, longest=_longest(files, cuts, costs)),
        handed=[writer.open_uploads] if uploads else [],
    )
    return [*before, *measuring, stage]


def _overhead(parts: Sequence[Part], cut: Cut) -> Cost:
    """Of writing a file, and of what each of its tasks reads for itself."""
    size, tasks = cut.spans.rows, len(cut.spans)
    again = ((tasks - 1) * part.size / size * part.each_task for part in parts)
    placing = _UPLOAD if len(cut.uploads) > 1 else writes(0)
    return sum(again, writes(size, len(cut.uploads)) + placing)


def _longest(files: Files, cuts: dict[str, Cut], costs: dict[str, Cost]) -> float:
    moved = {file: cuts[file].spans.rows + costs[file].read_bytes for file in files}
    return max(moved[file] / len(cuts[file].spans) for file in files) / sum(moved.values())


@dataclass(frozen=True)
class _Writer:
    staging: Staging
    files: Files
    cuts: dict[str, Cut]
    position: int  # of its stage in the plan

    @property
    def tasks(self) -> list[list[_Span]]:
        """The longest come first."""
        spans = [_Span(file, *span) for file, cut in self.cuts.items() for span in cut.spans]
        small = [each for each in spans if self._is_small(each.file)]
        large = [[each] for each in spans if not self._is_small(each.file)]
        return sorted(large, key=lambda task: task[0].start - task[0].stop) + [small] * bool(small)

    def write(self, spans: list[_Span], upload: Upload | None = None) -> _Sent | None:
        if upload:
            return self._upload(spans[0], upload)
        concurrently(self._write, spans, self.staging.files)
        return None

    def open_uploads(self, _: Finished) -> Callable[[int], Upload | None]:
        uploads, tasks = self._of_uploads(open_upload), self.tasks
        return lambda task: uploads.get(tasks[task][0].file)

    def check_uploads(self, summaries: list[Any]) -> dict[str, Uploaded]:
        """No receipt shows that a part is still there, so the store is asked."""
        return self._of_uploads(partial(self._checked, summaries))

    def _checked(self, summaries: list[Any], workspace: Workspace, target: Location) -> Uploaded:
        tags, extents, senders = dict[int, str](), list[Extent](), dict[int, int]()
        for task, ((file, start, stop), *_) in enumerate(self.tasks):
            if file == relative(target, self.staging.export.path):
                sent, first = _Sent(*summaries[task]), start // self.cuts[file].uploads.size + 1
                extents.append(Extent(start, stop - start, sent.checksum))
                for number, tag in enumerate(sent.tags, first):
                    tags[number], senders[number] = tag, task
        upload = recorded_upload(workspace, target)
        lacking = upload.lacking(tags) if upload else set(tags)
        if lacking or not upload:
            notice(f"parts of {target} have expired or changed, so they are uploaded again")
            workspace.journal.forget({task_name(self.position, senders[each]) for each in lacking})
            raise DamagedScratchError.of(target)
        return Uploaded(upload, tags, sorted(extents))

    def _of_uploads(self, request: Callable[[Workspace, Location], Answer]) -> dict[str, Answer]:
        folder, workspace = self.staging.export.path, self.staging.workspace
        files = [file for file, cut in self.cuts.items() if len(cut.uploads) > 1]
        answers = concurrently(lambda file: request(workspace, folder / file), files, folder)
        return dict(zip(files, answers, strict=True))

    def _is_small(self, file: str) -> bool:
        uploads = self.cuts[file].uploads
        return uploads.rows <= min(_SMALL_BYTES, uploads.size)

    def _write(self, span: _Span) -> None:
        file, buffers = self.staging.files / span.file, self._bytes(span)
        if len(self.cuts[span.file].spans) == 1:
            write_output(file, buffers, span.stop)
            return
        with open(os.open(str(file), os.O_WRONLY | os.O_CREAT, 0o666), "wb") as opened:
            opened.seek(span.start)
            extent = write_extent(buffers, opened, span.start)
            opened.flush()
            start_syncing(opened.fileno())
        note_written(file, extent)

    def _upload(self, span: _Span, upload: Upload) -> _Sent:
        size, running, tags = self.cuts[span.file].uploads.size, 0, dict[int, str]()

        def put(number: int, data: bytes) -> None:
            tags[number] = upload.put(number, data)

        for number, data in enumerate(_regrouped(self._bytes(span), size), span.start // size + 1):
            running = checksum(data, running)
            write_behind(partial(put, number, data), upload.target, len(data))
        finish_writes()
        return _Sent(running, [tags[number] for number in sorted(tags)])

    def _bytes(self, span: _Span) -> Iterator[Host]:
        return bytes_within(self.files[span.file], span.start, span.stop)


def _regrouped(buffers: Iterable[Host], size: int) -> Iterator[bytes]:
    held, room = list[memoryview](), size
    for data in buffers:
        while len(data) >= room:
            whole, held, data, room = b"".join([*held, data[:room].data]), [], data[room:], size
            yield whole
        held.append(data.data)
        room -= len(data)
    if room < size:
        yield b"".join(held)
