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
from ..storage.costs import Cost
from ..storage.scratch import loading, saving
from ..storage.stage_cache import prepared
from .coarse_quantizer import Assigner, CoarseQuantizer
from .first_pass import first_pass, load_sample, loading_sample
from .job import Job
from .lloyd import (
    as_points,
    fitted_coarse_quantizer,
    identity_quantizer,
    lloyd,
    neighbours_tried,
    refine,
)
from .metrics import as_compared
from .nearest import nearest_of_all, rows_by_label
from .outliers import EVERYWHERE, FAR, InlierBox, distinct, repeated_share
from .precision import TRIAL_ROWS, choose_quantizer
from .work import assigning, choosing_precision, clustering, nearest

_GROUPS_PER_TASK = 8
_ROWS_PER_GROUP = 256  # to find the groups
_OUTLYING_SHARE = 1 / 16, 1 / 4  # of the centroids
_ONE_EACH = 1 / 8  # of the centroids: up to so many outliers get one each
_FEW_DUPLICATES = 0.002
_FETCHES = 2  # of the centroids in a stage, for an estimate that does not know the workers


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
    dim, values = job.dim, 4 * k * job.dim
    fine_rounds, last_rounds = ceil_div(rounds, 4), ceil_div(rounds * 2, 3)
    tried = neighbours_tried(rows, k)
    coarse = Stage(
        "coarse centroids",
        partial(_coarse, job, k, groups, tasks, rows, rounds),
        1,
        2 * points,
        remedy,
        scratch_bytes=grouped,
        cost=choosing_precision(rows, dim)
        + clustering(min(rows, _ROWS_PER_GROUP * groups), groups, dim, rounds)
        + nearest(rows, groups, dim)
        + saving(grouped, tasks)
        + saving(16 * groups),
    )
    fine = Stage(
        "fine centroids",
        partial(_fine, job, fine_rounds),
        tasks,
        share,
        remedy,
        cost=loading(grouped, tasks)
        + clustering(rows, k / groups, dim, fine_rounds)
        + saving(values + 4 * rows, tasks),
    )
    together = Stage(
        "refine centroids",
        partial(_refine, job, tasks, last_rounds),
        1,
        refining,
        remedy,
        cost=loading(grouped, tasks)
        + loading(values + 4 * rows, tasks + 1)
        + clustering(rows, tried, dim, last_rounds)
        + last_rounds * assigning(k, k, dim, tried)
        + saving(values),
        frees={job.scratch.folder / "grouped": grouped, job.scratch.folder / "fine": 0},
    )
    return [coarse, fine, together]


def assigner(job: Job) -> Assigner:
    """To the trained centroids. A process prepares it once for all the tasks of a stage."""

    def prepare() -> Assigner:
        kernels, (values, coarse) = active_kernels(), job.load(Centroids)
        return Assigner(kernels, coarse, kernels.put(values))

    return prepared("assigner", prepare)


def centroids_cost(job: Job, k: int, tasks: int) -> Cost:
    """Of `job.load(Centroids)` in some tasks. Most find that their process has them already."""
    return min(tasks, _FETCHES) * loading(4 * k * job.dim)


def reuse_centroids(job: Job, name: str) -> Plan:
    """In place of training: the first pass, and then the centroids of the extended index."""
    assert job.base
    rows = min(job.rows, TRIAL_ROWS, job.blocks.size)
    peak = 16 * job.dim * (rows + job.base.arrays.lengths(name)[0])
    reusing = Stage("reuse centroids", partial(_reuse, job, name), 1, peak)
    return [first_pass(job, rows, store=False), *loading_sample([reusing], job, rows, last=True)]


def share_out(sizes: Host, k: int) -> Host:
    """Divides k centroids among groups by size. Each gets from one up to as many as its rows."""
    counts = np.minimum(sizes, 1)
    quotas = (sizes - counts) * (k - counts.sum()) / max((sizes - counts).sum(), 1)
    counts += quotas.astype(np.int64)
    counts[np.argsort(-(quotas % 1), kind="stable")[: k - counts.sum()]] += 1
    return counts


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
    for task in range(tasks):
        mine = sets.cut(task * _GROUPS_PER_TASK, (task + 1) * _GROUPS_PER_TASK).members
        grouped = kernels.take(points, mine).values if len(mine) else points.values[:0]
        job.scratch.save(f"grouped-{task}", points=kernels.get(grouped))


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


def _fine(job: Job, rounds: int, task: int) -> None:
    kernels, groups = active_kernels(), job.load(_Grouping)
    mine = slice(task * _GROUPS_PER_TASK, (task + 1) * _GROUPS_PER_TASK)
    sizes, counts = (each[mine][groups.sizes[mine] > 0] for each in (groups.sizes, groups.counts))
    centroids, labels = np.empty((0, job.dim), np.float32), np.empty(0, np.int32)
    if len(sizes):
        points = QuantizedVectors(
            kernels.put(job.scratch.load(f"grouped-{task}")["points"]), job.dim
        )
        found = lloyd(kernels, points, sizes, counts, rounds, job.rng("fine", task))
        centroids, labels = map(kernels.get, found)
    first = int(groups.counts[: mine.start].sum())
    job.scratch.save(f"fine-{task}", centroids=centroids, labels=labels + first)


def _grouped(job: Job, tasks: int, rows: int) -> Host:
    """All the points, which are too many to hold twice."""
    names, at = (f"grouped-{task}" for task in range(tasks)), 0
    for task, saved in enumerate(
        job.scratch.load_each(names, rows * job.dim * job.value_bytes // tasks)
    ):
        some = saved.pop("points")
        if task == 0:
            points = np.empty((rows, some.shape[1]), some.dtype)
        points[at : at + len(some)], at = some, at + len(some)
    return points


def _refine(job: Job, tasks: int, rounds: int, _: int) -> None:
    kernels, groups = active_kernels(), job.load(_Grouping)
    quantizer, rng = groups.quantizer, job.rng("refine")
    points = QuantizedVectors(kernels.put(_grouped(job, tasks, int(groups.sizes.sum()))), job.dim)
    fine = job.scratch.load_joined("fine", range(tasks))
    centroids, labels = kernels.put(fine["centroids"]), kernels.put(fine["labels"])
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
