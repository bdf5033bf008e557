"""Balanced k-means in two levels: about sqrt(k) groups, each clustered apart, then all together.

Outliers take no part in that, and get a few centroids of their own, which come last.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Host, QuantizedVectors, ScalarQuantizer, ceil_div
from ..runtime.plan import Plan, Stage
from ..storage.sorted_files import Shuffle
from .coarse_quantizer import CoarseQuantizer
from .first_pass import first_pass, load_sample
from .job import Job
from .lloyd import as_points, fitted_coarse_quantizer, identity_quantizer, lloyd, refine
from .metrics import as_compared
from .nearest import nearest_of_all, rows_by_label
from .outliers import EVERYWHERE, FAR, InlierBox, distinct, repeated_share
from .precision import TRIAL_ROWS, choose_quantizer

_GROUPS_PER_TASK = 8
_ROWS_PER_GROUP = 256  # to find the groups
_OUTLYING_SHARE = 1 / 16, 1 / 4  # of the centroids
_ONE_EACH = 1 / 8  # of the centroids: up to so many outliers get one each
_FEW_DUPLICATES = 0.002


class Centroids(NamedTuple):
    values: Host
    coarse: CoarseQuantizer  # it assigns rows to them


class _Grouping(NamedTuple):
    """What the first level gives."""

    sizes: Host  # each group's rows
    counts: Host  # each group's centroids
    outlying: Host  # the outliers' centroids
    quantizer: ScalarQuantizer
    box: InlierBox


def kmeans_stages(job: Job, k: int, rows: int, rounds: int, remedy: str) -> Plan:
    """Trains on `rows` rows of the sample. `job.load(Centroids)` gives the result."""
    groups = round(math.sqrt(k))
    tasks = ceil_div(groups, _GROUPS_PER_TASK)
    points = rows * (job.dim * job.value_bytes + 64) + k * job.dim * 16
    share = points * min(tasks, 2) // tasks
    grouped, refining = rows * job.dim * job.value_bytes, points + 48 * rows + 16 * k * job.dim
    coarse = partial(_coarse, job, k, groups, tasks, rows, rounds)
    fine = partial(_fine, job, tasks, ceil_div(rounds, 4))
    together = partial(_refine, job, tasks, ceil_div(rounds * 2, 3))
    return [
        Stage("coarse centroids", coarse, 1, 2 * points, remedy, scratch_bytes=grouped),
        Stage("fine centroids", fine, tasks, share, remedy),
        Stage("refine centroids", together, 1, refining, remedy),
    ]


def reuse_centroids(job: Job, name: str) -> Plan:
    """In place of training: the first pass, and then the centroids of the extended index."""
    assert job.base
    rows = min(job.rows, TRIAL_ROWS, job.blocks.size)
    peak = 16 * job.dim * (rows + job.base.arrays.lengths(name)[0])
    reusing = Stage("reuse centroids", partial(_reuse, job, name), 1, peak)
    return [first_pass(job, rows, store=False), reusing]


def share_out(sizes: Host, k: int) -> Host:
    """Divides k centroids among groups by size. Each gets from one up to as many as its rows."""
    counts = np.minimum(sizes, 1)
    quotas = (sizes - counts) * (k - counts.sum()) / max((sizes - counts).sum(), 1)
    counts += quotas.astype(np.int64)
    counts[np.argsort(-(quotas % 1), kind="stable")[: k - counts.sum()]] += 1
    return counts


def _by_group(job: Job, tasks: int) -> Shuffle:
    return Shuffle(job.scratch, "grouped", [0], tasks)


def _coarse(job: Job, k: int, groups: int, tasks: int, rows: int, rounds: int, _: int) -> None:
    kernels = active_kernels()
    vectors = as_compared(kernels, load_sample(job, rows, with_outliers=True)[1], job.metric)
    vectors = vectors[_deduplicated(kernels, vectors, k)]
    box, outlying = InlierBox.of(kernels, vectors), np.empty((0, job.dim), np.float32)
    if (far := box.outliers(kernels, vectors)) is not None:
        if int((~far).sum()) < k:
            box = EVERYWHERE
        else:
            share = float(far.mean())
            outlying = _outlying_centroids(kernels, vectors[far], k, share, rounds, job.rng("far"))
            vectors = vectors[~far]
    quantizer, rows, k = choose_quantizer(kernels, vectors), len(vectors), k - len(outlying)
    points, few = kernels.scalar_quantize(vectors, quantizer), min(rows, _ROWS_PER_GROUP * groups)
    del vectors
    first, rng = QuantizedVectors(points.values[:few], job.dim), job.rng("coarse")
    found = lloyd(kernels, first, np.array([few]), np.array([groups]), rounds, rng)[0]
    coarse = as_points(kernels, found, points)
    sets = rows_by_label(kernels, nearest_of_all(kernels, points, coarse, 1), groups)
    job.save(_Grouping(sets.sizes, share_out(sets.sizes, k), outlying, quantizer, box))
    by_task = np.add.reduceat(sets.sizes, np.arange(tasks) * _GROUPS_PER_TASK)
    by_group = kernels.get(kernels.take(points, sets.members).values)
    _by_group(job, tasks).write_sorted(0, by_task, points=by_group)


def _deduplicated(kernels: Kernels, vectors: Array, k: int) -> Array | slice:
    """Selects few of the duplicates, since they would draw equal centroids and waste probes."""
    if repeated_share(kernels, vectors) < _FEW_DUPLICATES:
        return slice(None)
    kept = np.zeros(len(vectors), bool)
    kept[distinct(kernels, vectors)] = True
    kept[np.flatnonzero(~kept)[: kept.sum() // k]] = True  # enough for a cluster of their own
    return kernels.put(np.flatnonzero(kept)) if kept.sum() >= k else slice(None)


def _outlying_centroids(
    kernels: Kernels, outliers: Array, k: int, share: float, rounds: int, rng: np.random.Generator
) -> Host:
    """These keep outliers findable, and make their residuals small if they are few or alike."""
    rows = outliers[kernels.put(rng.permutation(distinct(kernels, outliers)))]
    most = len(rows) if len(rows) <= _ONE_EACH * k else round(k * np.clip(share, *_OUTLYING_SHARE))
    if len(rows) <= most or most == 0:
        return kernels.get(rows[:most]).astype(np.float32)
    quantizer, problem = choose_quantizer(kernels, rows), (np.array([len(rows)]), np.array([most]))
    centroids, _ = lloyd(kernels, kernels.scalar_quantize(rows, quantizer), *problem, rounds, rng)
    return quantizer.vectors(kernels.get(centroids))


def _fine(job: Job, tasks: int, rounds: int, task: int) -> None:
    kernels, groups = active_kernels(), job.load(_Grouping)
    mine = slice(task * _GROUPS_PER_TASK, (task + 1) * _GROUPS_PER_TASK)
    sizes, counts = (each[mine][groups.sizes[mine] > 0] for each in (groups.sizes, groups.counts))
    centroids, labels = np.empty((0, job.dim), np.float32), np.empty(0, np.int32)
    for batch in _by_group(job, tasks).read(task, job.rows):
        points = QuantizedVectors(kernels.put(batch["points"]), job.dim)
        found = lloyd(kernels, points, sizes, counts, rounds, job.rng("fine", task))
        centroids, labels = map(kernels.get, found)
    first = int(groups.counts[: mine.start].sum())
    job.scratch.save(f"fine-{task}", centroids=centroids, labels=labels + first)


def _refine(job: Job, tasks: int, rounds: int, _: int) -> None:
    kernels, groups = active_kernels(), job.load(_Grouping)
    quantizer, rng = groups.quantizer, job.rng("refine")
    grouped = _by_group(job, tasks).rows_from(0, 0, int(groups.sizes.sum()))
    points = QuantizedVectors(kernels.put(grouped.pop("points")), job.dim)
    fine = [job.scratch.load(f"fine-{task}") for task in range(tasks)]
    centroids, labels = (
        kernels.put(np.concatenate([each[key] for each in fine])) for key in ("centroids", "labels")
    )
    trial = kernels.take(points, kernels.put(rng.integers(points.size, size=2048, dtype=np.int32)))
    coarse = fitted_coarse_quantizer(kernels, identity_quantizer(points), centroids, trial, rng)
    centroids = kernels.get(refine(kernels, points, centroids, labels, coarse, rounds, rng))
    coarse_centroids = quantizer.vectors(coarse.coarse_centroids)
    coarse = CoarseQuantizer(quantizer, coarse_centroids, coarse.n_probes, groups.box)
    job.save(Centroids(np.concatenate([quantizer.vectors(centroids), groups.outlying]), coarse))


def _reuse(job: Job, name: str, _: int) -> None:
    """The new rows may all be outliers, so the stored centroids decide which ones are inliers."""
    kernels, xp, stored = active_kernels(), active_kernels().xp, job.model(name)
    centroids = kernels.put(stored)
    sample = as_compared(kernels, load_sample(job)[1], job.metric)
    middle, radius = InlierBox.of_ordered(kernels, centroids)
    sample = sample[InlierBox(middle, FAR * radius).inliers(kernels, sample)]
    both = xp.concatenate([sample, centroids.astype(sample.dtype)])
    box = InlierBox.of(kernels, both)
    if radius < np.inf:  # or else a few alike rows would leave the centroids outside
        box = InlierBox(middle, max(radius, box.radius + np.abs(box.median - middle).max()))
    both, centroids = (each[box.inliers(kernels, each)] for each in (both, centroids))
    quantizer = choose_quantizer(kernels, both)
    trial = kernels.scalar_quantize(both[: min(len(sample) or len(both), 2048)], quantizer)
    coarse = fitted_coarse_quantizer(kernels, quantizer, centroids, trial, job.rng("cells"))
    job.save(Centroids(stored, coarse._replace(box=box)))
