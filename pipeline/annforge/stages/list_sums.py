"""The sum of each list's rows. Every task of a pass has a share, so a stage adds those up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..storage.blocks import Blocks
from ..storage.costs import Cost
from ..storage.messages import Inbox
from ..storage.scratch import Arrays, loading, saving
from ..storage.shuffle import Shuffle
from .job import Job
from .shuffle import receiving
from .work import copying

_TASK_BYTES = 2**27  # that one task reads, a message at a time


@dataclass(frozen=True)
class ListSums:
    """Its columns are `sums` and `summed`, which leave out the outliers, and `sizes`."""

    job: Job
    lists: int
    writers: int

    @property
    def shuffle(self) -> Shuffle:
        return Shuffle(self.job.scratch, "sums", self.writers, len(self._ranges), self._sent_bytes)

    @property
    def loading_cost(self) -> Cost:
        return loading(self.lists * self._row_bytes, len(self._ranges))

    def send(self, writer: int, sums: Host, summed: Host, sizes: Host) -> None:
        filled, columns = np.flatnonzero(sizes), {"sums": sums, "summed": summed, "sizes": sizes}
        tasks, labels = np.divmod(filled, self._ranges.size)
        columns = {"labels": labels, **{name: each[filled] for name, each in columns.items()}}
        self.shuffle.send_sorted(writer, np.bincount(tasks, minlength=len(self._ranges)), columns)

    def stages(self) -> Plan:
        tasks, total = len(self._ranges), self.lists * self._row_bytes
        cost = copying(self._sent_bytes) + saving(total, tasks)
        adding = Stage.on_host("add sums", self._add, tasks, 4 * total // tasks, cost=cost)
        return receiving(adding, self.shuffle)

    def load(self) -> Arrays:
        return self.job.scratch.load_joined("totals", range(len(self._ranges)))

    @property
    def _row_bytes(self) -> int:
        return 8 * (self.job.dim + 3)

    @property
    def _sent_bytes(self) -> int:
        return min(self.writers * self.lists, self.job.rows) * self._row_bytes

    @property
    def _ranges(self) -> Blocks:
        return Blocks.even(self.lists, max(1, self.lists * _TASK_BYTES // self._sent_bytes))

    def _add(self, task: int, inbox: Inbox) -> None:
        count = self._ranges.sizes[task]
        totals: Arrays = {name: np.zeros(count, np.int64) for name in ("summed", "sizes")}
        totals["sums"] = np.zeros((count, self.job.dim))
        for message in inbox:
            for name, total in totals.items():
                total[message["labels"]] += message[name]
        self.job.scratch.save(f"totals-{task}", **totals)
