"""`scann`: balanced leaves with AVQ centroids, a SOAR second leaf, and residual PQ codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...kernels import active_kernels
from ...kernels.arrays import Host
from ...runtime.plan import Plan
from ...stages.ingest import ingest_stage
from ...stages.job import Job
from ...stages.kmeans import kmeans_stages, reuse_centroids
from ...stages.pq import decoded
from ...storage.index import StoredIndex
from ...storage.sources import Source
from ..kind import Kind, Notices, SearchContext, Searcher
from ..probing import skew_remarks
from .encode import encode_stage, encode_stages, from_bfloat16, sample_rows
from .params import ScannParams, ScannSearch, fit
from .partition import partition_stages
from .search import ScannSearcher

__all__ = ["KIND", "ScannParams"]


class Scann(Kind[ScannParams, ScannSearch]):
    params, search_params = ScannParams, ScannSearch
    lossless, tables = False, ("centres", "trained_centres", "codebook", "plain_codebook")

    def fit(self, params: ScannParams, source: Source, notices: Notices) -> ScannParams:
        return fit(params, source, notices)

    def row_arrays(self, params: ScannParams, source: Source) -> dict[str, tuple[int, Any]]:
        codes = source.dim // params.pq_dim, np.uint8
        arrays: dict[str, tuple[int, Any]] = {"leaves": (2, np.int32)}
        arrays["codes"] = arrays["soar_codes"] = codes
        if params.metric == "l2":
            arrays["plain_codes"] = codes
        if params.reordering_bf16:
            arrays["bfloat16"] = source.dim, np.uint16
        return arrays

    def plan(self, params: ScannParams, job: Job) -> Plan:
        training = min(job.rows, params.kmeans_n_rows_train)
        return [
            ingest_stage(job, sample_rows(params, job), store=False),
            *kmeans_stages(
                job, params.n_leaves, training, params.kmeans_n_iters, "lower kmeans_n_rows_train"
            ),
            *partition_stages(params, job),
            *encode_stages(params, job),
        ]

    def extension(self, params: ScannParams, job: Job) -> Plan:
        return [*reuse_centroids(job, "trained_centres", store=False), encode_stage(params, job)]

    def entries(self, index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
        kernels, arrays, rows = active_kernels(), index.arrays, np.arange(start, stop)
        if "bfloat16" in arrays:
            return rows, from_bfloat16(arrays.read("bfloat16", start, stop))
        codes, codebook = arrays.read("codes", start, stop), arrays.read("codebook")
        residuals = kernels.get(decoded(kernels, kernels.put(codes), kernels.put(codebook)))
        return rows, residuals + arrays.read("centres")[arrays.read("leaves", start, stop)[:, 0]]

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        remarks = super().remarks(statistics)
        remarks += skew_remarks("leaves", statistics["leaf_skew"], statistics["empty_leaves"])
        if statistics["reordering"] == "float32":
            remarks.append("bfloat16 is too coarse for this data, so re-ranking uses full vectors")
        return remarks

    def searcher(self, opened: SearchContext) -> Searcher[ScannSearch]:
        return ScannSearcher(opened)


KIND = Scann()
