"""`ivf-pq`: residuals as product-quantized codes, rotated first if need be."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....errors import InputError
from ....kernels.arrays import ceil_div
from ....runtime.plan import Plan
from ....stages.job import Job
from ....stages.work import exact_search, pq_encoding
from ....storage.costs import Cost
from ....storage.index import Manifest
from ....storage.sources import Source
from ...adc import scanning_costs
from ...kind import Notices, Values
from ...probing import list_counts, subspace_widths
from ..kind import Ivf
from .codes import ProductCodes
from .params import IvfPqParams, IvfPqSearch, automatic_pq_dim
from .training import training_stages

__all__ = ["KIND", "IvfPqParams"]
_OPQ_ROWS, _CAP = 65_536, "max_train_points_per_pq_code"
_ROWS_TO_PAY_FOR_OPQ = 64  # for each dimension: a server holds the rotation too


class IvfPq(Ivf[IvfPqParams, IvfPqSearch]):
    params, search_params, codec = IvfPqParams, IvfPqSearch, ProductCodes
    lossless, model = False, ("centres", "codebook", "rotation")
    auto_tune_rank, late_kernels = 3, ("pq_encode", "pq_seeds", "pq_sums")

    def resolve_defaults(
        self, params: IvfPqParams, source: Source, notices: Notices
    ) -> IvfPqParams:
        if params.pq_dim > source.dim:
            raise InputError(
                f"pq_dim is {params.pq_dim}, but it counts subspaces of {source.dim} dimensions; "
                "lower it"
            )
        automatic = {
            "n_lists": params.n_lists or math.isqrt(source.rows),
            "pq_dim": params.pq_dim or automatic_pq_dim(source.dim),
        }
        return super().resolve_defaults(params.model_copy(update=automatic), source, notices)

    def code_shape(self, params: IvfPqParams, source: Source) -> tuple[int, Any]:
        return ceil_div(params.pq_dim * params.pq_bits, 8), np.uint8

    def training_rows(self, params: IvfPqParams) -> int:
        points = params.max_train_points_per_pq_code * 2**params.pq_bits
        points = max(points, _OPQ_ROWS) if params.opq and not params.changed(_CAP) else points
        return ceil_div(points * params.n_lists, params.pq_dim) if params.per_cluster else points

    def training(self, params: IvfPqParams, job: Job, rows: int) -> Plan:
        return training_stages(params, job, rows)

    def encoding_cost(self, params: IvfPqParams, job: Job) -> Cost:
        cost = pq_encoding(job.rows, job.dim, params.pq_dim, 2**params.pq_bits)
        return cost + params.rotates(job.dim) * exact_search(job.rows, job.dim, job.dim)

    def scanning_costs(
        self, params: IvfPqParams, rows: int, scanned: float, dim: int
    ) -> tuple[Cost, Cost]:
        return scanning_costs(
            rows * (params.metric != "ip"), scanned, params.pq_dim, 2**params.pq_bits
        )

    def recall_remedy(self, manifest: Manifest) -> str:
        return f"raise pq_dim from {manifest.params['pq_dim']}, or build ivf-sq"

    def tuning_grid(self, source: Source) -> list[Values]:
        lists, widths = list_counts(source.rows)[0], subspace_widths(source.dim)
        return [{"n_lists": lists, "pq_dim": source.dim // width} for width in widths]

    def serving_grid(self, source: Source) -> list[list[Values]]:
        """Faiss keeps a large table for each list of 8-bit codes, so those get fewer lists."""
        widths, (many, few, _) = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64), list_counts(source.rows)
        counts = sorted({ceil_div(source.dim, width) for width in widths}, reverse=True)
        learns = source.rows >= _ROWS_TO_PAY_FOR_OPQ * source.dim
        return [
            [
                {"n_lists": lists, "pq_bits": bits, "pq_dim": count, "opq": learns}
                for count in counts
            ]
            for bits, lists in ((4, many), (8, few))
        ]


KIND = IvfPq()
