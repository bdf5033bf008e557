"""Merges runs of inverted lists into one stored run.

New runs come through a shuffle, with a range of lists to a task. Lists and chunks end in different
places, so a last stage joins the parts of each chunk that tasks share.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ..kernels.arrays import Host, ceil_div
from ..runtime.plan import Finished, Plan, Stage, from_summaries
from ..storage import arrays
from ..storage.blocks import Blocks
from ..storage.columns import LIST_IDS, Column
from ..storage.costs import Cost, reads, writes
from ..storage.lists import Lists
from ..storage.messages import Inbox
from ..storage.scratch import Arrays, loading, saving
from ..storage.shuffle import Shuffle
from .edit import Edit
from .job import Job
from .kept_entries import KeptRun
from .shuffle import first_rows, receiving
from .work import copying

_CHUNK_BYTES, _CHUNKS_PER_TASK = 2**22, 8
_MOST_HELD_BYTES = 2**27
_USUALLY_HELD = 2 / 3  # of the most, since lists differ in size


@dataclass(frozen=True)
class ListMerge:
    job: Job
    lists: int
    codes: Column
    writers: int = 1  # of runs
    edit: Edit | None = None  # whose old entries that stay are merged too

    @property
    def shuffle(self) -> Shuffle:
        rows = self.edit.new_rows.rows if self.edit else self.job.rows
        nbytes = rows * (self._entry_bytes - 8 + self._row_type.itemsize + 2)
        return Shuffle(self.job.scratch, "runs", self.writers, len(self._ranges), nbytes)

    def send(self, writer: int, sizes: Host, run: Arrays) -> None:
        """`run` has the stored columns, sorted by list. `sizes` are those of its lists."""
        per_task = self._ranges.size
        labels = (np.arange(self.lists) % per_task).astype(np.min_scalar_type(per_task))
        narrow = {
            "list_rows": run["list_rows"].astype(self._row_type),
            "labels": labels.repeat(sizes),
        }
        by_task = np.add.reduceat(sizes, np.arange(0, self.lists, per_task))
        self.shuffle.send_sorted(writer, by_task, run | narrow)

    def of_sent_runs(self) -> Plan:
        job, tasks, chunk_bytes = self.job, len(self._ranges), self._chunks.size * self._entry_bytes
        shared = min(tasks - 1, len(self._chunks))  # chunks
        parts = shared * chunk_bytes, max(1, 2 * shared)
        merging = Stage(
            "merge",
            self._merge_sent,
            tasks,
            self._peak_bytes(self._held.size, 1)
            + 3 * chunk_bytes
            + (self.edit.moves_bytes if self.edit else 0),
            on_device=False,
            scratch_bytes=shared * chunk_bytes,
            cost=self._storing_cost(len(self._chunks) - shared)
            + copying(2 * job.rows * self._entry_bytes)
            + saving(8 * self.lists, tasks)
            + bool(shared) * saving(*parts),
            handed=[first_rows(self.shuffle)],
        )
        joiners = max(1, ceil_div(shared, _CHUNKS_PER_TASK))
        joining = Stage.on_host(
            "join lists",
            self._join,
            joiners,
            4 * chunk_bytes + 80 * self.lists,
            summarize=lambda summaries: summaries[0],
            cost=self._storing_cost(shared)
            + loading(8 * self.lists, tasks)
            + writes(8 * self.lists, 2)
            + bool(shared) * loading(*parts),
            handed=[partial(self._shared_chunks, joiners)],
        )
        if not self.edit:
            return [*receiving(merging, self.shuffle), joining]
        peak = self.edit.moves_bytes + 40 * self._held.size
        counting = Stage.on_host("count entries", self._count_kept, tasks, peak)
        firsts = from_summaries(counting.name, lambda counts: list(accumulate(counts, initial=0)))
        merging = replace(merging, handed=[*merging.handed, firsts])
        return [counting, *receiving(merging, self.shuffle), joining]

    def of_stored_runs(self, stored: arrays.Arrays) -> Plan:
        """A range of entries to a task, which reads one range of each run."""
        chunks, runs = self._chunks, len(stored.lengths("list_rows"))
        ranges = chunks.spans(min(_CHUNKS_PER_TASK * chunks.size, self.job.shard_rows))
        requests = (len(chunks) + len(ranges) * runs) * len(self._names) + len(ranges) * runs
        merging = Stage(
            "merge",
            partial(self._merge_stored, stored, ranges),
            len(ranges),
            self._peak_bytes(ranges.size, 3) + 8 * runs * self.lists,
            summarize=lambda summaries: summaries[0],
            on_device=False,
            cost=self._storing_cost(len(chunks))
            + reads(self.job.rows * self._entry_bytes, requests),
        )
        return [merging]

    @property
    def _names(self) -> list[str]:
        return ["list_rows", "list_codes", *[LIST_IDS] * (self.job.ids == "int64")]

    @property
    def _entry_bytes(self) -> int:
        return self.codes.row_bytes + 8 * (len(self._names) - 1)

    @property
    def _row_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.job.rows)

    @property
    def _chunks(self) -> Blocks:
        return Blocks.even(self.job.rows, max(1, _CHUNK_BYTES // (self.codes.row_bytes + 16)))

    @property
    def _held(self) -> Blocks:
        """The entries that a task puts in order at once."""
        most = min(self.job.shard_rows, _MOST_HELD_BYTES // self._entry_bytes)
        return Blocks(self.job.rows, max(1, most // self._chunks.size) * self._chunks.size)

    @property
    def _ranges(self) -> Blocks:
        """Each task's lists."""
        share = 1 if len(self._held) == 1 else _USUALLY_HELD * self._held.size / self.job.rows
        return Blocks.even(self.lists, max(1, int(share * self.lists)))

    def _peak_bytes(self, entries: int, copies: int) -> int:
        entry_bytes = copies * self.codes.row_bytes + 80
        return min(entries, self.job.rows) * entry_bytes + 80 * self.lists

    def _storing_cost(self, chunks: int) -> Cost:
        return chunks * writes(self._chunks.size * self._entry_bytes, len(self._names))

    def _count_kept(self, task: int) -> int:
        assert self.edit
        return len(KeptRun(self.edit, *self._ranges[task]))

    def _merge_sent(self, task: int, inbox: Inbox, first: int, kept: Sequence[int] = ()) -> int:
        """Its entries start at `first` plus `kept[task]`. It returns that if it shares a chunk."""
        part_rows, batches, count = self._held.size, self._chunks, self._ranges.sizes[task]
        if inbox.rows > part_rows:  # then a part, its entries in order and a batch share the room
            part_rows, batches = part_rows // 4 + 1, batches.spans(part_rows // 2)
        lists = Lists.received(inbox, count, part_rows)
        if self.edit:
            first += kept[task]
            lists = Lists.of([KeptRun(self.edit, *self._ranges[task]), *lists.runs], count)
        entries = int(lists.offsets[-1])
        for start, stop in batches.cover(first, first + entries):
            self._store(start, lists.read(self._names, start - first, stop - first))
        self.job.scratch.save(f"list-sizes-{task}", sizes=np.diff(lists.offsets))
        return first if entries and first % self._chunks.size else 0

    def _merge_stored(self, stored: arrays.Arrays, ranges: Blocks, task: int) -> Any:
        lists, (start, stop) = Lists.stored(stored), ranges[task]
        self._store(start, lists.read(self._names, start, stop))
        return self._store_offsets(lists.offsets) if task == 0 else None

    def _store(self, first: int, entries: Arrays) -> None:
        """Whole chunks go to the index, and parts of chunks to scratch."""
        chunks = self._chunks
        for start, stop in chunks.cover(first, first + len(entries["list_rows"])):
            part = {name: values[start - first : stop - first] for name, values in entries.items()}
            if (start, stop) == chunks[start // chunks.size]:
                part["list_rows"] = part["list_rows"].astype(np.int64, copy=False)
                for name, values in part.items():
                    replace(self.job.arrays, blocks=chunks).fill(name, start, values)
            else:
                self.job.scratch.save(f"list-part-{start}", **part)

    def _shared_chunks(self, tasks: int, finished: Finished) -> Callable[[int], list[list[int]]]:
        """For each task, where the parts of some chunks start."""
        starts, size = dict[int, list[int]](), self._chunks.size
        for start in filter(None, (receipt.summary for receipt in finished["merge"])):
            starts.setdefault(start // size, [start - start % size]).append(start)
        return lambda task: list(starts.values())[task::tasks]

    def _join(self, task: int, chunks: list[list[int]]) -> Any:
        scratch = self.job.scratch
        for starts in chunks:
            self._store(starts[0], scratch.load_joined("list-part", starts))
        if task > 0:
            return None
        sizes = scratch.load_joined("list-sizes", range(len(self._ranges)))["sizes"]
        return self._store_offsets(np.append(0, np.cumsum(sizes)))

    def _store_offsets(self, offsets: Host) -> dict[str, Any]:
        self.job.arrays.put("list_offsets", offsets[None])
        base = self.job.base
        return balance(np.diff(offsets + (Lists.stored(base.arrays).offsets if base else 0)))


def balance(sizes: Host) -> dict[str, Any]:
    skew = round(float(sizes.max() / sizes.mean()), 2)
    return {"list_skew": skew, "empty_lists": int((sizes == 0).sum())}
