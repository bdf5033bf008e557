"""IVF-PQ's rotation and codebooks, from the sample's residuals."""

from __future__ import annotations

from functools import partial
from itertools import islice

import numpy as np

from ....kernels import Kernels, active_kernels
from ....kernels.arrays import Array, Groups, Host, ScalarQuantizer
from ....kernels.scales import RESIDUAL_REACH, scale_to
from ....runtime.plan import Plan, Stage
from ....stages.job import Job
from ....stages.lloyd import means
from ....stages.nearest import nearest_ids
from ....stages.pq import Codebook, train_codebook, worth_fitting
from ....stages.sample import stratified_picks
from ....storage.blocks import Blocks
from ....storage.shuffle import Shuffle
from ..kind import sample_residuals
from .params import IvfPqParams

_ROUNDS = 12
_SHARED_POINTS = 65_536
POINTS_AT_A_TIME = 2**19


def training_stages(params: IvfPqParams, job: Job, rows: int) -> Plan:
    width, codewords = params.subspace_width(job.dim), 2**params.pq_bits
    dim, remedy = width * params.pq_dim, "lower max_train_points_per_pq_code"
    table = 4 * codewords * (params.n_lists * width if params.per_cluster else dim)
    if params.per_cluster:
        ranges = _list_ranges(params, rows)
        peak = POINTS_AT_A_TIME * (16 * width + 128) + ranges.size * codewords * (32 * width + 64)
        training = Stage(
            "codebook", partial(_train_lists, params, job, rows), len(ranges), peak, ""
        )
    else:
        training = _codebook(params, job).stage(rows, _ROUNDS, job.seed)
    preparing = 4 * rows * (2 * job.dim + dim) + 8 * params.n_lists * job.dim
    preparing += 32 * dim * job.dim * params.rotates(job.dim)
    storing = partial(_store, params, job, rows)
    return [
        Stage("residuals", partial(_prepare, params, job, rows), 1, preparing, remedy),
        training,
        Stage("store codebook", storing, 1, 3 * table, "lower n_lists", on_device=False),
    ]


def nearest_own_words(kernels: Kernels, parts: Array, lists: Array, books: Array) -> Array:
    """Each part of a residual, to the nearest word in its list's book. Words are numbered on."""
    xp, (count, codewords, width) = kernels.xp, books.shape
    largest = float(xp.abs(books).max())
    quantizer = ScalarQuantizer(np.zeros(width), 1 / scale_to(1, largest), quantized=False)
    parts = xp.clip(parts, -RESIDUAL_REACH * largest, RESIDUAL_REACH * largest)
    sets = kernels.group_by_label(xp.arange(len(parts), dtype=np.int32), lists, count)
    among = Groups.in_order(xp, np.full(count, codewords))
    points, words = (
        kernels.scalar_quantize(each.reshape(-1, width), quantizer) for each in (parts, books)
    )
    found = xp.empty(len(parts), np.int32)
    found[sets.members] = nearest_ids(kernels, points, sets, words, among, 1)[:, 0]
    return found


def lists_of_parts(kernels: Kernels, labels: Array, subspaces: int) -> Array:
    return (labels[:, None] + kernels.xp.zeros(subspaces, np.int32)).reshape(-1, 1)


def _codebook(params: IvfPqParams, job: Job) -> Codebook:
    dim = params.subspace_width(job.dim) * params.pq_dim
    return Codebook(job.scratch, "codebook", dim, params.pq_dim, 2**params.pq_bits)


def _list_ranges(params: IvfPqParams, rows: int) -> Blocks:
    fitting = params.n_lists * POINTS_AT_A_TIME // (2 * rows * params.pq_dim)
    return Blocks.even(params.n_lists, max(1, min(fitting, 1024)))


def _by_list(params: IvfPqParams, job: Job, rows: int) -> Shuffle:
    return Shuffle(job.scratch, "residuals", [0], len(_list_ranges(params, rows)))


def _random_rotation(columns: int, dim: int, rng: np.random.Generator) -> Host:
    """(dim, columns), with orthonormal rows: it keeps distances, and may add columns."""
    basis, triangle = np.linalg.qr(rng.normal(size=(columns, dim)))
    return np.ascontiguousarray((basis * np.sign(np.diag(triangle))).T, np.float32)


def _prepare(params: IvfPqParams, job: Job, rows: int, _: int) -> None:
    kernels, width = active_kernels(), params.subspace_width(job.dim)
    residuals, labels, by_product = sample_residuals(kernels, job, rows)
    fitted = worth_fitting(kernels, residuals, by_product)
    del by_product
    residuals, labels = residuals[fitted], labels[fitted]
    if params.rotates(job.dim):
        rotation = _random_rotation(width * params.pq_dim, job.dim, job.rng("rotation"))
        job.arrays.put("rotation", rotation)
        residuals = residuals @ kernels.put(rotation)
    residuals, labels = kernels.get(residuals), kernels.get(labels)
    if not params.per_cluster:
        _codebook(params, job).offer(residuals)
        return
    # A list with too few rows to seed its own book starts from a shared one.
    parts, rng = residuals.reshape(-1, width), job.rng("codebook")
    some = parts[rng.choice(len(parts), min(len(parts), _SHARED_POINTS), replace=False)]
    shared = train_codebook(kernels, some, np.array([0, width]), 2**params.pq_bits, _ROUNDS, rng)
    job.scratch.save("shared", words=shared)
    tasks = labels // _list_ranges(params, rows).size
    _by_list(params, job, rows).write(0, tasks, rows=residuals, labels=labels)


def _train_lists(params: IvfPqParams, job: Job, rows: int, task: int) -> None:
    kernels, (first, stop) = active_kernels(), _list_ranges(params, rows)[task]
    books = kernels.put(np.tile(job.scratch.load("shared")["words"], (stop - first, 1, 1)))
    most = max(1, POINTS_AT_A_TIME // params.pq_dim)
    for saved in islice(_by_list(params, job, rows).read(task, most), 1):  # one batch is enough
        words = books.reshape(-1, books.shape[2])
        parts = kernels.put(saved["rows"]).reshape(-1, books.shape[2])
        lists = lists_of_parts(kernels, kernels.put(saved["labels"] - first), params.pq_dim)
        own = kernels.group_by_label(
            kernels.xp.arange(len(parts), dtype=np.int32), lists, len(books)
        )
        full = np.flatnonzero(own.sizes >= 4 * books.shape[1])
        if len(full):
            counts = np.full(len(full), books.shape[1])
            picks = stratified_picks(own.sizes[full], counts, job.rng("words", task))
            places = own.starts[full, None] + picks.reshape(len(full), -1)
            books[kernels.put(full)] = parts[own.members[kernels.put(places)]]
        for _ in range(_ROUNDS // 2):
            found = nearest_own_words(kernels, parts, lists, books)
            sums = kernels.sum_by_label(parts, found, len(words))
            words[:] = means(kernels, sums, kernels.xp.bincount(found, minlength=len(words)), words)
    job.scratch.save(f"books-{task}", books=kernels.get(books))


def _store(params: IvfPqParams, job: Job, rows: int, _: int) -> None:
    if params.per_cluster:
        files = (f"books-{task}" for task in range(len(_list_ranges(params, rows))))
        codebook = np.concatenate([job.scratch.load(file)["books"] for file in files])
    else:
        codebook = _codebook(params, job).load()
    job.arrays.put("codebook", codebook)
