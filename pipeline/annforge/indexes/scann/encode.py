"""Codebooks from the sample's residuals, then every row's second leaf, codes and bfloat16 copy."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host
from ...kernels.scales import magnification
from ...runtime.plan import Plan, Stage
from ...stages.coarse_quantizer import Assigner
from ...stages.first_pass import load_sample
from ...stages.job import Job
from ...stages.kmeans import Centroids, assigner, centroids_cost
from ...stages.metrics import as_compared
from ...stages.outliers import InlierBox
from ...stages.pq import Codebook, encode_around, worth_fitting
from ...stages.precision import TRIAL_ROWS, neighbours_kept
from ...stages.work import assigning, copying, pq_encoding
from ...storage.costs import FREE, writes
from ...storage.scratch import loading, saving
from ...storage.stage_cache import prepared
from .params import ScannParams
from .partition import Leaves

_ENOUGH_TO_REORDER = 0.96


class _Encoding(NamedTuple):
    mean: Host  # which the plain codes are around
    keeps_vectors: bool


def sample_rows(params: ScannParams, job: Job) -> int:
    return min(job.rows, max(params.kmeans_n_rows_train, params.pq_n_rows_train))


def encode_stages(params: ScannParams, job: Job) -> Plan:
    rows, centroid_bytes = min(job.rows, params.pq_n_rows_train), params.n_leaves * job.dim * 8
    preparing = sample_rows(params, job) * job.dim * (2 * job.value_bytes + 4) + 4 * centroid_bytes
    remedy = "lower pq_n_rows_train and kmeans_n_rows_train"
    residuals, storing = partial(_prepare, params, job), partial(_store_codebooks, params, job)
    codebooks, leaves = _codebooks(params, job), params.n_leaves
    cost = Leaves(params, job).centroids_cost + centroids_cost(job, leaves, 1) + saving(4 * job.dim)
    cost += assigning(rows, leaves, job.dim) + writes(centroid_bytes, 4)
    cost += len(codebooks) * (codebooks[0].saving_cost(rows) + copying(16 * rows * job.dim))
    stored = len(codebooks) * (
        codebooks[0].loading_cost + writes(4 * 2**params.pq_bits * job.dim, 2)
    )
    return [
        Stage("residuals", residuals, 1, preparing, remedy, lambda one: one[0], cost=cost),
        *(each.stage(rows, params.pq_train_iters, job.seed) for each in codebooks),
        Stage.on_host(
            "store codebooks", storing, 1, 4096 * job.dim, cost=stored + loading(4 * job.dim)
        ),
        encode_stage(params, job),
    ]


def encode_stage(params: ScannParams, job: Job) -> Stage:
    rows, dim, leaves, subspaces = job.rows, job.dim, params.n_leaves, job.dim // params.pq_dim
    peak = (
        8 * job.block_bytes
        + 200 * job.blocks.size
        + 8 * job.encoding_spans.size
        + leaves * dim * 16
    )
    codes, bfloat16 = 1 + len(_codebooks(params, job)), params.reordering_bf16
    cost = job.source_cost + 2 * centroids_cost(job, leaves, len(job.encoding_spans))
    cost += assigning(rows, leaves, dim) if job.base else Leaves(params, job).labels_cost
    candidates = _soar_candidates(params)
    cost += assigning(rows, leaves, dim, candidates) + copying(rows * dim * candidates)
    cost += pq_encoding(codes * rows, dim, subspaces, 2**params.pq_bits, params.pq_eta(dim))
    cost += writes(rows * (8 + codes * subspaces), (1 + codes) * len(job.blocks))
    cost += writes(2 * rows * dim, len(job.blocks)) + copying(6 * rows * dim) if bfloat16 else FREE
    return Stage(
        "encode",
        partial(_encode, params, job),
        len(job.encoding_spans),
        peak + job.source.chunk_bytes,
        cost=cost,
        summarize=lambda spilled: {"rows_in_two_leaves": sum(spilled)},
    )


def from_bfloat16(bits: Array) -> Array:
    return (bits.astype(np.uint32) << 16).view(np.float32)


def _soar_candidates(params: ScannParams) -> int:
    """The loss is never below the distance, so far leaves cannot win. Without SOAR it is that."""
    return 16 if params.soar_lambda else 2


def _codebooks(params: ScannParams, job: Job) -> list[Codebook]:
    """Open-source ScaNN cannot search residual codes by L2, so l2 gets plain codes as well."""
    names = ["codebook", "plain codebook"] if job.metric == "l2" else ["codebook"]
    shape = job.dim, job.dim // params.pq_dim, 2**params.pq_bits
    return [Codebook(job.scratch, name, *shape) for name in names]


def _prepare(params: ScannParams, job: Job, _: int) -> dict[str, Any]:
    kernels, (trained, coarse) = active_kernels(), job.load(Centroids)
    centroids, statistics = Leaves(params, job).centroids()
    job.arrays.put("centres", centroids)
    job.arrays.put("trained_centres", trained)
    vectors = as_compared(kernels, load_sample(job, params.pq_n_rows_train)[1], job.metric)
    labels = coarse.nearest(kernels, vectors, kernels.put(trained))[:, 0]
    mean = InlierBox.of(kernels, vectors).mean(kernels, vectors)
    residuals = kernels.put(centroids)[labels]
    for codebook, origins in zip(_codebooks(params, job), (residuals, mean), strict=False):
        kernels.xp.subtract(vectors, origins, out=residuals)
        fitted = worth_fitting(kernels, residuals, vectors if job.metric == "ip" else None)
        codebook.save_training_rows(kernels.get(residuals[fitted]))
    reordering = _choose_reordering(kernels, job, vectors) if params.reordering_bf16 else None
    job.save(_Encoding(kernels.get(mean), keeps_vectors=reordering == "float32"))
    return {**statistics, "reordering": reordering}


def _choose_reordering(kernels: Kernels, job: Job, sample: Array) -> str:
    """bfloat16 has 8 bits of precision, which is too few for data far from the origin."""
    trial = sample[:TRIAL_ROWS].astype(np.float32)
    rounded = from_bfloat16(kernels.to_bfloat16(trial, np.nan))
    kept = neighbours_kept(kernels, trial, rounded, job.metric == "ip")
    return "bfloat16" if kept >= _ENOUGH_TO_REORDER else "float32"


def _store_codebooks(params: ScannParams, job: Job, _: int) -> None:
    residual, *plain = _codebooks(params, job)
    job.arrays.put("codebook", residual.load())
    for codebook in plain:
        job.arrays.put("plain_codebook", codebook.load() + job.load(_Encoding).mean)


def _on_device(params: ScannParams, job: Job) -> tuple[Assigner, Array, Array, list[Array]]:
    """The final centroids, the subspaces' bounds, the residuals' codebook, and any plain one."""
    kernels, names = active_kernels(), ["plain_codebook"] * (job.metric == "l2")
    centroids, residual, *plain = (
        kernels.put(job.model(name)) for name in ("centres", "codebook", *names)
    )
    bounds = kernels.put(_codebooks(params, job)[0].bounds)
    return Assigner(kernels, job.load(Centroids).coarse, centroids), bounds, residual, plain


def _encode(params: ScannParams, job: Job, span: int) -> int:
    kernels, in_two_leaves = active_kernels(), 0
    final, bounds, residual, plain = prepared("model", partial(_on_device, params, job))
    xp, centroids, quantizer = (
        kernels.xp,
        final.centroids,
        (residual, bounds, params.pq_eta(job.dim)),
    )
    factor = np.float32(magnification(final.coarse.box.radius))
    keeps_vectors = "vectors" in job.base.arrays if job.base else job.load(_Encoding).keeps_vectors
    labels = None if job.base else kernels.put(Leaves(params, job).labels(span))
    offset, end = job.encoding_spans[span]
    for block, vectors in job.stream(kernels, job.blocks.within(offset, end)):
        start, stop = job.blocks[block]
        if labels is None:
            first = assigner(job).nearest(vectors).reshape(-1)
        else:
            first = labels[start - offset : stop - offset]
        candidates = final.nearest(vectors, _soar_candidates(params))
        large = (vectors, centroids) if factor == 1 else (vectors * factor, centroids * factor)
        second = kernels.soar(*large, first, candidates, params.soar_lambda)
        spilled = xp.flatnonzero(second != first)
        out = {
            "leaves": xp.stack([first, xp.where(second == first, np.int32(-1), second)], axis=1),
            "codes": kernels.pq_encode(vectors, centroids, first, *quantizer),
        }
        out["soar_codes"] = out["codes"].copy()
        out["soar_codes"][spilled] = kernels.pq_encode(
            vectors[spilled], centroids, second[spilled], *quantizer
        )
        for codebook in plain:
            mean = codebook.mean(axis=0)
            out["plain_codes"] = encode_around(kernels, vectors, mean, codebook - mean, bounds)
        if params.reordering_bf16:
            threshold = params.reordering_noise_shaping_threshold or np.nan
            out["bfloat16"] = kernels.to_bfloat16(vectors.astype(np.float32, copy=False), threshold)
        for name, values in out.items():
            job.arrays.write(name, start, kernels.get(values))
        if keeps_vectors:
            job.arrays.fill("vectors", start, job.source.read(start, stop))
        in_two_leaves += len(spilled)
    return in_two_leaves
