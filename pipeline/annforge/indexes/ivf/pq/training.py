"""IVF-PQ's rotation and codebooks, from the sample's residuals."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ....kernels import Kernels, active_kernels
from ....kernels.arrays import Array, Groups, Host, ScalarQuantizer
from ....kernels.scales import RESIDUAL_REACH, scale_to
from ....runtime.plan import Plan, Stage
from ....stages.job import Job
from ....stages.lloyd import means
from ....stages.nearest import nearest_ids, rows_by_label
from ....stages.opq import learned_rotation, rotation_bytes, rotation_cost
from ....stages.pq import Codebook, train_codebook, worth_fitting
from ....stages.sample import stratified_picks
from ....stages.shuffle import receiving, sending
from ....stages.work import pq_encoding
from ....storage.blocks import Blocks
from ....storage.costs import writes
from ....storage.messages import Inbox
from ....storage.scratch import loading, saving
from ....storage.shuffle import Shuffle
from ..kind import residuals_cost, sample_residuals
from .params import IvfPqParams

_ROUNDS = 12
_SHARED_POINTS = 65_536
POINTS_AT_A_TIME = 2**19


def training_stages(params: IvfPqParams, job: Job, rows: int) -> Plan:
    width, size = params.subspace_width(job.dim), 2**params.pq_bits
    dim, remedy = width * params.pq_dim, "lower max_train_points_per_pq_code"
    codebook_bytes = 4 * size * (params.n_lists * width if params.per_cluster else dim)
    rotates = params.rotates(job.dim)
    peak = (
        4 * rows * (2 * job.dim + dim) + 8 * params.n_lists * job.dim + 32 * dim * job.dim * rotates
    )
    cost = residuals_cost(job, rows, params.n_lists) + rotates * writes(4 * dim * job.dim, 2)
    if params.opq:
        peak += rotation_bytes(rows, dim)
        cost += rotation_cost(rows, dim, params.pq_dim, size)
    preparing = Stage("residuals", partial(_prepare, params, job, rows), 1, peak, remedy, cost=cost)
    if params.per_cluster:
        ranges, by_list = _list_ranges(params, rows), _by_list(params, job, rows)
        peak = POINTS_AT_A_TIME * (16 * width + 128) + ranges.size * size * (32 * width + 64)
        cost = pq_encoding(rows * _ROUNDS // 2, job.dim, params.pq_dim, size)
        cost += loading(4 * size * width) * len(ranges) + saving(codebook_bytes, len(ranges))
        train = partial(_train_lists, params, job, rows)
        training = Stage("train codebooks", train, len(ranges), peak, "", cost=cost)
        stages = [sending(preparing, by_list), *receiving(training, by_list)]
        cost = loading(codebook_bytes, len(ranges))
    else:
        codebook = _codebook(params, job)
        preparing = replace(preparing, cost=preparing.cost + codebook.saving_cost(rows))
        stages, cost = [preparing, codebook.stage(rows, _ROUNDS, job.seed)], codebook.loading_cost
    storing = Stage(
        "store codebook",
        partial(_store, params, job, rows),
        1,
        3 * codebook_bytes,
        "lower n_lists",
        on_device=False,
        cost=cost + writes(codebook_bytes, 2),
    )
    return [*stages, storing]


def nearest_codewords(kernels: Kernels, subvectors: Array, lists: Array, codebooks: Array) -> Array:
    """Each subvector's nearest codeword in its list's codebook, counted through all codebooks."""
    xp, (count, size, width) = kernels.xp, codebooks.shape
    largest = float(xp.abs(codebooks).max())
    quantizer = ScalarQuantizer(np.zeros(width), 1 / scale_to(1, largest), quantized=False)
    subvectors = xp.clip(subvectors, -RESIDUAL_REACH * largest, RESIDUAL_REACH * largest)
    sets = rows_by_label(kernels, lists, count)
    among = Groups.in_order(xp, np.full(count, size))
    points, codewords = (
        kernels.scalar_quantize(each.reshape(-1, width), quantizer)
        for each in (subvectors, codebooks)
    )
    found = xp.empty(len(subvectors), np.int32)
    found[sets.members] = nearest_ids(kernels, points, sets, codewords, among, 1)[:, 0]
    return found


def subvector_labels(kernels: Kernels, labels: Array, subspaces: int) -> Array:
    return (labels[:, None] + kernels.xp.zeros(subspaces, np.int32)).reshape(-1, 1)


def _codebook(params: IvfPqParams, job: Job) -> Codebook:
    dim = params.subspace_width(job.dim) * params.pq_dim
    return Codebook(job.scratch, "codebook", dim, params.pq_dim, 2**params.pq_bits)


def _list_ranges(params: IvfPqParams, rows: int) -> Blocks:
    fitting = params.n_lists * POINTS_AT_A_TIME // (2 * rows * params.pq_dim)
    return Blocks.even(params.n_lists, max(1, min(fitting, 1024)))


def _by_list(params: IvfPqParams, job: Job, rows: int) -> Shuffle:
    nbytes = 4 * rows * (params.subspace_width(job.dim) * params.pq_dim + 1)
    return Shuffle(job.scratch, "residuals", 1, len(_list_ranges(params, rows)), nbytes)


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
        rng, bounds = job.rng("rotation"), _codebook(params, job).bounds
        rotation = (
            learned_rotation(kernels, residuals, bounds, 2**params.pq_bits, rng)
            if params.opq
            else _random_rotation(bounds[-1], job.dim, rng)
        )
        job.arrays.put("rotation", rotation)
        residuals = kernels.multiply(residuals, kernels.put(rotation.T))
    residuals, labels = kernels.get(residuals), kernels.get(labels)
    if not params.per_cluster:
        _codebook(params, job).save_training_rows(residuals)
        return
    # A list with too few rows to seed its codebook starts from a shared one.
    subvectors, rng = residuals.reshape(-1, width), job.rng("codebook")
    picks = rng.choice(len(subvectors), min(len(subvectors), _SHARED_POINTS), replace=False)
    bounds = np.array([0, width])
    shared = train_codebook(kernels, subvectors[picks], bounds, 2**params.pq_bits, _ROUNDS, rng)
    job.scratch.save("shared", codewords=shared)
    tasks = labels // _list_ranges(params, rows).size
    _by_list(params, job, rows).send_rows(0, tasks, {"rows": residuals, "labels": labels})


def _train_lists(params: IvfPqParams, job: Job, rows: int, task: int, inbox: Inbox) -> None:
    kernels, (first, stop) = active_kernels(), _list_ranges(params, rows)[task]
    codebooks = kernels.put(np.tile(job.scratch.load("shared")["codewords"], (stop - first, 1, 1)))
    most = max(1, POINTS_AT_A_TIME // params.pq_dim)
    for saved in islice(inbox.batches(most), 1):  # one batch is enough
        codewords = codebooks.reshape(-1, codebooks.shape[2])
        subvectors = kernels.put(saved["rows"]).reshape(-1, codebooks.shape[2])
        lists = subvector_labels(kernels, kernels.put(saved["labels"] - first), params.pq_dim)
        by_list = rows_by_label(kernels, lists, len(codebooks))
        full = np.flatnonzero(by_list.sizes >= 4 * codebooks.shape[1])
        if len(full):
            counts = np.full(len(full), codebooks.shape[1])
            picks = stratified_picks(by_list.sizes[full], counts, job.rng("words", task))
            places = by_list.starts[full, None] + picks.reshape(len(full), -1)
            codebooks[kernels.put(full)] = subvectors[by_list.members[kernels.put(places)]]
        for _ in range(_ROUNDS // 2):
            found = nearest_codewords(kernels, subvectors, lists, codebooks)
            sums = kernels.sum_by_label(subvectors, found, len(codewords))
            members = kernels.xp.bincount(found, minlength=len(codewords))
            codewords[:] = means(kernels, sums, members, codewords)
    job.scratch.save(f"codebooks-{task}", codebooks=kernels.get(codebooks))


def _store(params: IvfPqParams, job: Job, rows: int, _: int) -> None:
    if params.per_cluster:
        tasks = range(len(_list_ranges(params, rows)))
        codebook = job.scratch.load_joined("codebooks", tasks)["codebooks"]
    else:
        codebook = _codebook(params, job).load()
    job.arrays.put("codebook", codebook)
