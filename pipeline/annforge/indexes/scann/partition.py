"""Every row's first leaf, and then the centroids of those leaves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host, TopK
from ...runtime.plan import Plan, Stage
from ...stages.job import Job
from ...stages.kmeans import Centroids, assigner, centroids_cost
from ...stages.list_sums import ListSums
from ...stages.lists import balance
from ...stages.lloyd import means
from ...stages.shuffle import receiving, sending
from ...stages.work import assigning, copying
from ...storage.blocks import Blocks
from ...storage.costs import Cost
from ...storage.messages import Inbox
from ...storage.scratch import Arrays, loading, saving
from ...storage.shuffle import Shuffle
from .avq import USUAL_PASSES, avq_centroids
from .params import ScannParams

_LEAST_AVQ_BLOCKS = 4  # of rows, in the leaves of one task
_MOST_SENT_BYTES = 2**27  # of rows, at once


@dataclass(frozen=True)
class Leaves:
    """With AVQ the rows are shuffled by leaf, and otherwise only their sums are."""

    params: ScannParams
    job: Job

    def stages(self) -> Plan:
        job, leaves, spans = self.job, self.params.n_leaves, len(self.job.encoding_spans)
        centroid_bytes = leaves * job.dim * 8
        peak = (
            7 * job.block_bytes
            + job.source.chunk_bytes
            + 8 * job.encoding_spans.size
            + 4 * centroid_bytes
        )
        cost = (
            job.source_cost + centroids_cost(job, leaves, spans) + saving(self._label_bytes, spans)
        )
        cost += assigning(job.rows, leaves, job.dim) + copying(job.rows * self._row_bytes)
        if self._has_avq:
            task, shuffle, after = self._send_rows, self._by_leaf, self._avq_stages()
            peak += self._batches.size * job.blocks.size * (2 * self._row_bytes + 24)
        else:
            task, shuffle, after = self._send_sums, self._sums.shuffle, self._sums.stages()
        assign = Stage(
            "assign leaves", task, spans, peak, scratch_bytes=self._label_bytes, cost=cost
        )
        return [sending(assign, shuffle), *after]

    def labels(self, span: int) -> Host:
        return self.job.scratch.load(f"labels-{span}")["labels"].astype(np.int32)

    @property
    def labels_cost(self) -> Cost:
        return loading(self._label_bytes, len(self.job.encoding_spans))

    def centroids(self) -> tuple[Host, dict[str, Any]]:
        kernels, (trained, _) = active_kernels(), self.job.load(Centroids)
        if self._has_avq:
            totals = self.job.scratch.load_joined("avq", range(len(self._ranges)))
            centroids, summed = totals["centroids"], totals["summed"]
            spread = (summed[:, None] * centroids.astype(np.float64) ** 2).sum()
            best_scale = (totals["sums"] * centroids).sum() / spread if spread > 0 else 1
            centroids[summed > 0] *= best_scale
        else:
            totals = self._sums.load()
            given = totals["sums"], totals["summed"], trained
            centroids = kernels.get(means(kernels, *map(kernels.put, given)))
        if len(empty := np.flatnonzero((sizes := totals["sizes"]) == 0)):
            # ScaNN could waste a probe on an empty leaf that lies just beside a full one.
            # With the same centroid as that leaf, it only ties.
            full, near = np.flatnonzero(sizes), TopK.empty(kernels.xp, len(empty), 1)
            asking, among = kernels.put(trained[empty]), kernels.put(trained[full])
            kernels.exact_search(asking, among, kernels.put(full), False, near)
            centroids[empty] = centroids[kernels.get(near.ids)[:, 0]]
        names = "leaf_skew", "empty_leaves"
        return centroids, dict(zip(names, balance(sizes).values(), strict=True))

    @property
    def centroids_cost(self) -> Cost:
        solved = loading(12 * self.params.n_leaves * self.job.dim, len(self._ranges))
        return solved if self._has_avq else self._sums.loading_cost

    @property
    def _has_avq(self) -> bool:
        return self.params.partitioning_eta != 1

    @property
    def _row_bytes(self) -> int:
        return self.job.dim * self.job.value_bytes

    @property
    def _label_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.params.n_leaves)

    @property
    def _label_bytes(self) -> int:
        return self.job.rows * self._label_type.itemsize

    @property
    def _sums(self) -> ListSums:
        return ListSums(self.job, self.params.n_leaves, len(self.job.encoding_spans))

    @property
    def _batches(self) -> Blocks:
        """The blocks of a span that are sent together. Each batch counts as a writer."""
        job = self.job
        fitting = _MOST_SENT_BYTES // (job.blocks.size * self._row_bytes)
        return Blocks.even(job.encoding_spans.size // job.blocks.size, max(1, fitting))

    @property
    def _task_rows(self) -> int:
        """Those that a task of AVQ usually gets. It can hold twice as many."""
        return max(_LEAST_AVQ_BLOCKS, self._batches.size) * self.job.blocks.size

    @property
    def _ranges(self) -> Blocks:
        leaves = self.params.n_leaves
        return Blocks.even(leaves, max(1, leaves * self._task_rows // self.job.rows))

    @property
    def _by_leaf(self) -> Shuffle:
        job, nbytes = self.job, self.job.rows * (self._row_bytes + 1) + self._label_bytes
        writers = len(job.encoding_spans) * len(self._batches)
        return Shuffle(job.scratch, "leaves", writers, len(self._ranges), nbytes)

    def _avq_stages(self) -> Plan:
        job, leaves, tasks = self.job, self.params.n_leaves, len(self._ranges)
        peak = min(2 * self._task_rows, job.rows) * (self._row_bytes + 96) + 2 * job.block_bytes
        peak += 8 * job.dim * (leaves + 8 * self._ranges.size)
        cost = copying(2 * USUAL_PASSES * job.rows * job.dim) + centroids_cost(job, leaves, tasks)
        cost += saving(12 * leaves * job.dim, tasks)
        if job.rows // tasks > 2 * self._task_rows:
            cost += USUAL_PASSES * self._by_leaf.receiving_cost
        return receiving(Stage("AVQ centroids", self._avq, tasks, peak, cost=cost), self._by_leaf)

    def _assigned(self, kernels: Kernels, span: int) -> Iterator[tuple[Array, Array]]:
        """Each block's rows and their leaves. It saves the leaves before it gives the last."""
        job, centroids, labels = self.job, assigner(self.job), []
        blocks = job.blocks.within(*job.encoding_spans[span])
        for block, vectors in job.stream(kernels, blocks):
            found = centroids.nearest(vectors).reshape(-1)
            labels.append({"labels": kernels.get(found.astype(self._label_type))})
            if block == blocks[-1]:
                job.scratch.save_joined(f"labels-{span}", labels)
            yield vectors, found

    def _send_sums(self, span: int) -> None:
        kernels, coarse, leaves = active_kernels(), assigner(self.job).coarse, self.params.n_leaves
        totals: list[Any] = [0, 0, 0]
        for vectors, found in self._assigned(kernels, span):
            sizes = kernels.xp.bincount(found, minlength=leaves)
            for column, more in enumerate([*coarse.sums(kernels, vectors, found, leaves), sizes]):
                totals[column] += more
        self._sums.send(span, *map(kernels.get, totals))

    def _send_rows(self, span: int) -> None:
        """An outlier goes as zeros, so that it counts towards its leaf's size and nothing else."""
        kernels, box = active_kernels(), assigner(self.job).coarse.box

        def message(vectors: Array, found: Array) -> Arrays:
            rows, far = kernels.get(vectors), box.outliers(kernels, vectors)
            inlier = np.ones(len(rows), bool) if far is None else ~kernels.get(far)
            rows = rows if far is None else rows * inlier[:, None]
            return {
                "rows": rows,
                "labels": kernels.get(found.astype(self._label_type)),
                "inlier": inlier,
            }

        blocks = (message(*each) for each in self._assigned(kernels, span))
        for batch in range(len(self._batches)):
            self._send_batch(span * len(self._batches) + batch, islice(blocks, self._batches.size))

    def _send_batch(self, writer: int, blocks: Iterable[Arrays]) -> None:
        if held := list(blocks):
            columns = {
                name: np.concatenate([each.pop(name) for each in held]) for name in list(held[0])
            }
            self._by_leaf.send_rows(writer, columns["labels"] // self._ranges.size, columns)

    def _avq(self, task: int, inbox: Inbox) -> None:
        kernels, (first, stop) = active_kernels(), self._ranges[task]
        xp, count = kernels.xp, stop - first

        def read() -> Iterator[tuple[Array, Array, Array]]:
            for saved in inbox.batches(2 * self._task_rows):
                labels = saved["labels"].astype(np.int32) - np.int32(first)
                yield kernels.put(saved["rows"]), kernels.put(labels), kernels.put(saved["inlier"])

        # Leaves that are too full to hold are read again on every pass.
        held = list(read()) if inbox.rows <= 2 * self._task_rows else None
        sums, counts = xp.zeros((count, self.job.dim)), xp.zeros((2, count), np.int64)
        for rows, labels, inlier in held or read():
            sums += kernels.sum_by_label(rows, labels, count)
            counts[0] += xp.bincount(labels, minlength=count)
            counts[1] += xp.bincount(xp.where(inlier, labels, count), minlength=count + 1)[:count]
        trained = kernels.put(self.job.load(Centroids).values[first:stop])
        centroids = avq_centroids(
            kernels,
            lambda: (each[:2] for each in held or read()),
            trained,
            self.params.partitioning_eta,
        )
        totals = {"centroids": centroids, "sums": sums, "sizes": counts[0], "summed": counts[1]}
        self.job.scratch.save(
            f"avq-{task}", **{key: kernels.get(each) for key, each in totals.items()}
        )
