"""`scann`: balanced leaves with AVQ centres, a SOAR second leaf, and residual PQ codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...runtime.plan import Plan
from ...stages.ingest import ingest_stage
from ...stages.job import Job
from ...stages.kmeans import kmeans_stages
from ...storage.sources import Source
from ..kind import Kind, Notices, Opened, Searcher
from .encode import encode_stages, sample_rows
from .params import ScannParams, ScannSearch, fit
from .partition import partition_stages
from .search import ScannSearcher

__all__ = ["KIND", "ScannParams"]
_SKEWED = 10


class Scann(Kind[ScannParams, ScannSearch]):
    params, search_params = ScannParams, ScannSearch
    always_stores_vectors = False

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
            *kmeans_stages(job, params.n_leaves, training, params.kmeans_n_iters),
            *partition_stages(params, job),
            *encode_stages(params, job),
        ]

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        remarks = []
        if statistics["leaf_skew"] >= _SKEWED:
            remarks.append(
                f"the leaves are skewed: the largest is {statistics['leaf_skew']:g} times the "
                f"mean, and {statistics['empty_leaves']} are empty; look for repeated rows"
            )
        if statistics["reordering"] == "float32":
            remarks.append("bfloat16 is too coarse for this data, so re-ranking uses full vectors")
        return remarks

    def searcher(self, opened: Opened) -> Searcher[ScannSearch]:
        return ScannSearcher(opened)


KIND = Scann()
