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
from ...stages.kmeans import load_centroids
from ...stages.lists import balance
from ...stages.lloyd import means
from ...storage.blocks import Blocks
from .avq import avq_centroids
from .params import ScannParams

_AVQ_BLOCKS = 4  # a task takes leaves with about this many blocks of rows


def partition_stages(params: ScannParams, job: Job) -> Plan:
    """`final_centroids` gives the result."""
    table = params.n_leaves * job.dim * 8
    peak = 7 * job.block_bytes + 4 * table + job.source.chunk_bytes
    saved = job.rows * (4 + job.dim * job.value_bytes * (params.partitioning_eta != 1))
    labelling, saved = partial(_label, params, job), saved + len(job.spans) * table
    stages = [Stage("label", labelling, len(job.spans), peak, scratch_bytes=saved)]
    if params.partitioning_eta != 1:
        peak = 2 * _AVQ_BLOCKS * (2 * job.block_bytes + 64 * job.blocks.size) + 8 * table
        stages.append(Stage("avq", partial(_avq, params, job), len(_ranges(params, job)), peak))
    return stages


def final_centroids(params: ScannParams, job: Job) -> tuple[Host, dict[str, Any]]:
    kernels, (trained, _) = active_kernels(), load_centroids(job)
    sums, counts = np.zeros(trained.shape), np.zeros((2, len(trained)), np.int64)
    for span in range(len(job.spans)):
        part = job.scratch.load(f"sums-{span}")
        sums, counts = sums + part["sums"], counts + part["counts"]
    sizes, summed = counts
    if params.partitioning_eta == 1:
        centroids = kernels.get(means(kernels, *map(kernels.put, (sums, summed, trained))))
    else:
        parts = (job.scratch.load(f"avq-{part}") for part in range(len(_ranges(params, job))))
        centroids = np.concatenate([part["centroids"] for part in parts])
        spread = (summed[:, None] * centroids.astype(np.float64) ** 2).sum()
        centroids[summed > 0] *= (
            (sums * centroids).sum() / spread if spread > 0 else 1
        )  # the best scale
    if len(empty := np.flatnonzero(sizes == 0)):
        # Just beside a full leaf, an empty one could take its probe in ScaNN. Equal, it ties.
        full, near = np.flatnonzero(sizes), TopK.empty(kernels.xp, len(empty), 1)
        asking, among = kernels.put(trained[empty]), kernels.put(trained[full])
        kernels.exact_search(asking, among, kernels.put(full), False, near)
        centroids[empty] = centroids[kernels.get(near.ids)[:, 0]]
    return centroids, dict(zip(("leaf_skew", "empty_leaves"), balance(sizes).values(), strict=True))


def _ranges(params: ScannParams, job: Job) -> Blocks:
    return Blocks.even(params.n_leaves, ceil_div(params.n_leaves * _AVQ_BLOCKS, len(job.blocks)))


def _label(params: ScannParams, job: Job, span: int) -> None:
    kernels, (centroids, coarse) = active_kernels(), load_centroids(job)
    centroids, ranges = kernels.put(centroids), _ranges(params, job)
    sums, counts = kernels.xp.zeros(centroids.shape), np.zeros((2, len(centroids)), np.int64)
    for block, vectors in job.stream(kernels, job.blocks_of(span)):
        found = coarse.nearest(kernels, vectors, centroids).reshape(-1)
        more, summed = coarse.sums(kernels, vectors, found, len(centroids))
        sums += more
        labels = kernels.get(found)
        counts += np.bincount(labels, minlength=len(centroids)), kernels.get(summed)
        job.scratch.save(f"labels-{block}", labels=labels)
        if params.partitioning_eta != 1:
            inliers = coarse.bulk.inliers(kernels, vectors)
            vectors, labels = vectors[inliers], kernels.get(found[inliers])
            order = np.argsort(labels, kind="stable")
            by_range = np.bincount(labels // ranges.size, minlength=len(ranges))
            rows = kernels.get(vectors)[order]
            job.scratch.save_parts(f"by-leaf-{block}", by_range, rows=rows, labels=labels[order])
    job.scratch.save(f"sums-{span}", sums=kernels.get(sums), counts=counts)


def _avq(params: ScannParams, job: Job, part: int) -> None:
    kernels, (first, stop) = active_kernels(), _ranges(params, job)[part]
    files = (f"by-leaf-{block}" for block in range(len(job.blocks)))
    pieces = job.scratch.pieces(files, part, 2 * _AVQ_BLOCKS * job.blocks.size)

    def read() -> Iterable[tuple[Array, Array]]:
        for saved in map(job.scratch.gather, pieces):
            yield kernels.put(saved["rows"]), kernels.put(saved["labels"] - np.int32(first))

    held = list(read()) if len(pieces) == 1 else None  # else very full leaves: read on every pass
    trained = kernels.put(load_centroids(job)[0][first:stop])
    centroids = avq_centroids(kernels, lambda: held or read(), trained, params.partitioning_eta)
    job.scratch.save(f"avq-{part}", centroids=kernels.get(centroids))
