"""Balanced k-means in two levels: about sqrt(k) groups, each clustered apart, then all together."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Groups, Host, ranks_within
from ..runtime.plan import Plan, Stage
from .ingest import ingest_stage, load_sample
from .job import Job
from .metrics import as_compared
from .nearest import nearest_ids
from .precision import TRIAL_ROWS, choose_frame, frame_arrays, frame_from
from .router import Router

_GROUPS_PER_TASK = 8
_MANY_CENTRES, _CELL_SIZE = 2048, 128
_SMALL = 0.25  # of the mean size: a cluster this small is moved, to split a large one


def kmeans_stages(job: Job, k: int, rows: int, rounds: int, remedy: str) -> Plan:
    """Trains on `rows` rows of the sample. `load_centres` gives the result."""
    groups = round(math.sqrt(k))
    tasks = -(-groups // _GROUPS_PER_TASK)
    peak = rows * (job.dim * 3 * job.value_bytes + 64) + k * job.dim * 32
    coarse = partial(_coarse, job, k, groups, tasks, rows, rounds)
    return [
        Stage("coarse centres", coarse, 1, peak, remedy),
        Stage("fine centres", partial(_fine, job, rounds), tasks, peak, remedy),
        Stage("refine centres", partial(_refine, job, tasks, rows, rounds), 1, peak, remedy),
    ]


def reuse_centres(job: Job, table: str, store: bool) -> Plan:
    """In place of training: the first pass, and then the centres of the index that is extended."""
    assert job.base
    rows = min(job.rows, TRIAL_ROWS, job.blocks.size)
    peak = 16 * job.dim * (rows + job.base.arrays.lengths(table)[0])
    return [ingest_stage(job, rows, store), Stage("route", partial(_reuse, job, table), 1, peak)]


def load_centres(job: Job) -> tuple[Host, Router]:
    saved = job.scratch.load("centres")
    return saved["centres"], Router.of_arrays(saved)


def lloyd(
    kernels: Kernels,
    vectors: Array,
    router: Router,
    sizes: Host,
    counts: Host,
    rounds: int,
    rng: np.random.Generator,
    centres: Array | None = None,
) -> tuple[Array, Array]:
    """Centres and labels for many problems at once: `sizes[g]` shuffled rows in `counts[g]`."""
    xp = kernels.xp
    sets, among = Groups.in_order(xp, sizes), Groups.in_order(xp, counts)
    if centres is None:
        firsts = np.repeat(sets.starts, counts) + ranks_within(counts)
        centres = vectors[kernels.put(firsts)].astype(np.float32)
    points, labels = kernels.points(vectors, router.frame), xp.full(len(vectors), -1, np.int32)
    for left in reversed(range(rounds)):
        if len(sizes) == 1:
            found = router.nearest_to_points(kernels, points, centres, 1)
        else:
            targets = kernels.points(centres, router.frame)
            found = nearest_ids(kernels, points, sets, targets, among, 1)
        labels, before = found.reshape(-1), labels
        members = xp.bincount(labels, minlength=len(centres))
        centres = means(
            kernels, kernels.sum_by_label(vectors, labels, len(centres)), members, centres
        )
        if left == 0 or bool((labels == before).all()):
            break
        _split_large(kernels, vectors, labels, kernels.get(members), sets, counts, centres, rng)
    return centres, labels


def means(kernels: Kernels, sums: Array, members: Array, otherwise: Array) -> Array:
    xp, members = kernels.xp, members[:, None]
    return xp.where(members > 0, sums / xp.maximum(members, 1), otherwise).astype(np.float32)


def _split_large(
    kernels: Kernels,
    vectors: Array,
    labels: Array,
    members: Host,
    sets: Groups,
    counts: Host,
    centres: Array,
    rng: np.random.Generator,
) -> None:
    """Move each small cluster's centre beside that of the largest among a few random rows'."""
    group = np.repeat(np.arange(len(counts)), counts)
    small = np.flatnonzero(members <= _SMALL * (sets.sizes / counts)[group])
    starts, stops = sets.starts[group[small], None], sets.stops[group[small], None]
    draws = rng.integers(starts, stops, (len(small), 4))
    largest = members[kernels.get(labels[kernels.put(draws)])].argmax(axis=1)
    rows = kernels.put(draws[np.arange(len(small)), largest])
    centres[kernels.put(small)] = 0.75 * centres[labels[rows]] + 0.25 * vectors[rows]


def share_out(sizes: Host, k: int) -> Host:
    """k centres among groups, by size: at least one for each that has rows, at most one a row."""
    counts = np.minimum(sizes, 1)
    quotas = (sizes - counts) * (k - counts.sum()) / max((sizes - counts).sum(), 1)
    counts += quotas.astype(np.int64)
    counts[np.argsort(-(quotas % 1), kind="stable")[: k - counts.sum()]] += 1
    return counts


def _coarse(job: Job, k: int, groups: int, tasks: int, rows: int, rounds: int, _: int) -> None:
    kernels = active_kernels()
    vectors = as_compared(kernels, load_sample(job, rows)[1], job.metric)
    frame, one = choose_frame(kernels, vectors), (np.array([rows]), np.array([groups]))
    labels = kernels.get(lloyd(kernels, vectors, Router(frame), *one, rounds, job.rng("coarse"))[1])
    sizes = np.bincount(labels, minlength=groups)
    job.scratch.save("groups", sizes=sizes, counts=share_out(sizes, k), **frame_arrays(frame))
    by_task = np.bincount(labels // _GROUPS_PER_TASK, minlength=tasks)
    by_group = kernels.get(vectors)[np.argsort(labels, kind="stable")]
    job.scratch.save_parts("grouped", by_task, vectors=by_group)


def _fine(job: Job, rounds: int, task: int) -> None:
    kernels, saved = active_kernels(), job.scratch.load("groups")
    mine = slice(task * _GROUPS_PER_TASK, (task + 1) * _GROUPS_PER_TASK)
    sizes, counts = (saved[key][mine][saved["sizes"][mine] > 0] for key in ("sizes", "counts"))
    centres: Any = np.empty((0, job.dim), np.float32)
    for piece in job.scratch.pieces(["grouped"], task, job.rows):
        vectors, rng = kernels.put(job.scratch.gather(piece)["vectors"]), job.rng("fine", task)
        centres = kernels.get(
            lloyd(kernels, vectors, Router(frame_from(saved)), sizes, counts, rounds, rng)[0]
        )
    job.scratch.save(f"fine-{task}", centres=centres)


def _refine(job: Job, tasks: int, rows: int, rounds: int, _: int) -> None:
    kernels, frame = active_kernels(), frame_from(job.scratch.load("groups"))
    vectors = kernels.put(job.scratch.load("grouped", "vectors")["vectors"])
    fine = np.concatenate([job.scratch.load(f"fine-{task}")["centres"] for task in range(tasks)])
    one, rng = (np.array([rows]), np.array([len(fine)])), job.rng("refine")
    centres, trial = kernels.put(fine), vectors[kernels.put(rng.integers(rows, size=4096))]
    router = _router(kernels, Router(frame), centres, trial, job.rng("cells"))
    centres, _ = lloyd(kernels, vectors, router, *one, -(-rounds // 3), rng, centres)
    job.scratch.save("centres", centres=kernels.get(centres), **router.arrays())


def _reuse(job: Job, table: str, _: int) -> None:
    kernels = active_kernels()
    centres = kernels.put(job.table(table))
    sample = as_compared(kernels, load_sample(job)[1], job.metric)
    frame = choose_frame(kernels, kernels.xp.concatenate([sample, centres.astype(sample.dtype)]))
    router = _router(kernels, Router(frame), centres, sample, job.rng("cells"))
    job.scratch.save("centres", centres=kernels.get(centres), **router.arrays())


def _router(
    kernels: Kernels, plain: Router, centres: Array, sample: Array, rng: np.random.Generator
) -> Router:
    if len(centres) < _MANY_CENTRES:
        return plain
    count = max(math.isqrt(len(centres)), len(centres) // _CELL_SIZE)
    shuffled = centres[kernels.put(rng.permutation(len(centres)))]
    cells, _ = lloyd(kernels, shuffled, plain, np.array([len(centres)]), np.array([count]), 10, rng)
    return Router.fitted(kernels, plain.frame, cells, centres, sample)
