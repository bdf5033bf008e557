"""Every row's first leaf, and then the centroids of those leaves."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ...kernels import active_kernels
from ...kernels.arrays import Array, Host, TopK, ceil_div
from ...runtime.plan import Plan, Stage
from ...stages.job import Job
from ...stages.kmeans import Centroids
from ...stages.lists import balance
from ...stages.lloyd import means
from ...storage.blocks import Blocks
from ...storage.sorted_files import Shuffle
from .avq import avq_centroids
from .params import ScannParams

_AVQ_BLOCKS = 4  # a task takes leaves with about this many blocks of rows


def partition_stages(params: ScannParams, job: Job) -> Plan:
    """`final_centroids` gives the result."""
    centroid_bytes = params.n_leaves * job.dim * 8
    peak = 7 * job.block_bytes + 4 * centroid_bytes + job.source.chunk_bytes
    saved = job.rows * (4 + job.dim * job.value_bytes * (params.partitioning_eta != 1))
    labelling, saved = partial(_assign_leaves, params, job), saved + len(job.spans) * centroid_bytes
    stages = [Stage("assign leaves", labelling, len(job.spans), peak, scratch_bytes=saved)]
    if params.partitioning_eta != 1:
        peak = 2 * _AVQ_BLOCKS * (2 * job.block_bytes + 64 * job.blocks.size) + 8 * centroid_bytes
        tasks = len(_leaf_ranges(params, job))
        stages.append(Stage("AVQ centroids", partial(_avq, params, job), tasks, peak))
    return stages


def final_centroids(params: ScannParams, job: Job) -> tuple[Host, dict[str, Any]]:
    kernels, (trained, _) = active_kernels(), job.load(Centroids)
    sums, counts = np.zeros(trained.shape), np.zeros((2, len(trained)), np.int64)
    for span in range(len(job.spans)):
        saved = job.scratch.load(f"sums-{span}")
        sums, counts = sums + saved["sums"], counts + saved["counts"]
    sizes, summed = counts
    if params.partitioning_eta == 1:
        centroids = kernels.get(means(kernels, *map(kernels.put, (sums, summed, trained))))
    else:
        files = (f"avq-{task}" for task in range(len(_leaf_ranges(params, job))))
        centroids = np.concatenate([job.scratch.load(file)["centroids"] for file in files])
        spread = (summed[:, None] * centroids.astype(np.float64) ** 2).sum()
        best_scale = (sums * centroids).sum() / spread if spread > 0 else 1
        centroids[summed > 0] *= best_scale
    if len(empty := np.flatnonzero(sizes == 0)):
        # ScaNN could waste a probe on an empty leaf that lies just beside a full one.
        # With the same centroid as that leaf, it only ties.
        full, near = np.flatnonzero(sizes), TopK.empty(kernels.xp, len(empty), 1)
        asking, among = kernels.put(trained[empty]), kernels.put(trained[full])
        kernels.exact_search(asking, among, kernels.put(full), False, near)
        centroids[empty] = centroids[kernels.get(near.ids)[:, 0]]
    return centroids, dict(zip(("leaf_skew", "empty_leaves"), balance(sizes).values(), strict=True))


def _leaf_ranges(params: ScannParams, job: Job) -> Blocks:
    return Blocks.even(params.n_leaves, ceil_div(params.n_leaves * _AVQ_BLOCKS, len(job.blocks)))


def _by_leaf(params: ScannParams, job: Job) -> Shuffle:
    return Shuffle(job.scratch, "by-leaf", range(len(job.blocks)), len(_leaf_ranges(params, job)))


def _assign_leaves(params: ScannParams, job: Job, span: int) -> None:
    kernels, (centroids, coarse) = active_kernels(), job.load(Centroids)
    centroids, ranges = kernels.put(centroids), _leaf_ranges(params, job)
    sums, counts = kernels.xp.zeros(centroids.shape), np.zeros((2, len(centroids)), np.int64)
    for block, vectors in job.stream(kernels, job.blocks_of(span)):
        found = coarse.nearest(kernels, vectors, centroids).reshape(-1)
        more, summed = coarse.sums(kernels, vectors, found, len(centroids))
        sums += more
        labels = kernels.get(found)
        counts += np.bincount(labels, minlength=len(centroids)), kernels.get(summed)
        job.scratch.save(f"labels-{block}", labels=labels)
        if params.partitioning_eta != 1:
            inliers = coarse.box.inliers(kernels, vectors)
            vectors, labels = vectors[inliers], kernels.get(found[inliers])
            tasks, rows = labels // ranges.size, kernels.get(vectors)
            _by_leaf(params, job).write(block, tasks, rows=rows, labels=labels)
    job.scratch.save(f"sums-{span}", sums=kernels.get(sums), counts=counts)


def _avq(params: ScannParams, job: Job, task: int) -> None:
    kernels, (first, stop) = active_kernels(), _leaf_ranges(params, job)[task]
    batches = _by_leaf(params, job).batches(task, 2 * _AVQ_BLOCKS * job.blocks.size)

    def read() -> Iterable[tuple[Array, Array]]:
        for saved in map(job.scratch.gather, batches):
            yield kernels.put(saved["rows"]), kernels.put(saved["labels"] - np.int32(first))

    # Leaves that are too full to hold are read again on every pass.
    held = list(read()) if len(batches) == 1 else None
    trained = kernels.put(job.load(Centroids).values[first:stop])
    centroids = avq_centroids(kernels, lambda: held or read(), trained, params.partitioning_eta)
    job.scratch.save(f"avq-{task}", centroids=kernels.get(centroids))
