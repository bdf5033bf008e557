"""ScaNN's parameters, with cuVS's names and defaults."""

from __future__ import annotations

import math
from typing import Any

from pydantic import Field, field_validator

from ...errors import InputError
from ...settings import Settings
from ...storage.sources import Source
from ..kind import Notices, Params

_MOST_PQ_ROWS = 100_000


class ScannParams(Params):
    kind = "scann"

    n_leaves: int = Field(1000, ge=1, description="Partitions.")
    kmeans_n_rows_train: int = Field(100_000, ge=1, description="Sample size for the centroids.")
    kmeans_n_iters: int = Field(24, ge=1, description="Most rounds for the centroids.")
    partitioning_eta: float = Field(
        1.0, ge=0.1, le=100, description="AVQ adjustment of the centroids; 1 keeps the means."
    )
    soar_lambda: float = Field(
        1.0, ge=0, le=1e38, description="Strength of the SOAR second assignment."
    )
    pq_dim: int = Field(8, ge=1, description="Width of a subspace; it divides the dimension.")
    pq_bits: int = Field(8, description="Bits per code: 4 or 8.")
    pq_n_rows_train: int = Field(
        _MOST_PQ_ROWS, ge=1, description="Sample size for the codebooks; also the cap."
    )
    pq_train_iters: int = Field(10, ge=1, description="Most rounds for the codebooks.")
    pq_noise_shaping_threshold: float = Field(
        0.2, ge=0, lt=1, description="ip and cosine: shapes PQ error, relative to a row's norm."
    )
    reordering_bf16: bool = Field(False, description="Also store bfloat16 rows for re-ranking.")
    reordering_noise_shaping_threshold: float | None = Field(
        None, ge=0, description="Shapes the rounding of those rows. Default, or NaN: off."
    )

    @field_validator("pq_bits")
    @classmethod
    def _four_or_eight(cls, bits: int) -> int:
        if bits not in (4, 8):
            raise ValueError("it must be 4 or 8")
        return bits

    @field_validator("reordering_noise_shaping_threshold", mode="before")
    @classmethod
    def _nan_is_off(cls, value: object) -> object:
        return None if str(value).lower() == "nan" else value

    def pq_eta(self, dim: int) -> float:
        """How many times more an error counts along its row than across it."""
        share = 0 if self.metric == "l2" else self.pq_noise_shaping_threshold**2
        return max(1.0, (dim - 1) * share / (1 - share))


class ScannSearch(Settings):
    n_probes: int | None = Field(
        None, ge=1, description="Leaves to scan. Default: a 20th, at least 20; more under a filter."
    )
    refine: int | None = Field(
        None,
        ge=1,
        description="Re-rank refine x k candidates. Default: 10 with reordering_bf16, else 1.",
    )


def default_probes(leaves: int) -> int:
    return min(leaves, max(20, math.ceil(leaves / 20)))


def resolve_defaults(
    params: ScannParams, leaves: int, source: Source, notices: Notices
) -> ScannParams:
    rows, dim = source.rows, source.dim
    changes: dict[str, Any] = {"n_leaves": leaves}
    if dim % params.pq_dim:
        divisors = [width for width in range(1, min(dim, 32) + 1) if dim % width == 0]
        if "pq_dim" in params.model_fields_set:
            raise InputError(
                f"pq_dim is {params.pq_dim}, which does not divide the dimension {dim}; "
                f"it is the width of a subspace, so choose from {divisors}"
            )
        changes["pq_dim"] = max(width for width in divisors if width < params.pq_dim)
    changes["pq_n_rows_train"] = min(params.pq_n_rows_train, _MOST_PQ_ROWS)
    if params.kmeans_n_rows_train < leaves:
        raise InputError(
            f"kmeans_n_rows_train is {params.kmeans_n_rows_train}, too few for {leaves} leaves; "
            "raise it, or lower n_leaves"
        )
    for name, value in changes.items():
        if value != getattr(params, name):
            notices.append(f"{name} shrinks to {value}, for {rows:,} rows of {dim} dimensions")
    if params.reordering_noise_shaping_threshold is not None and not params.reordering_bf16:
        notices.append("reordering_noise_shaping_threshold has no effect without reordering_bf16")
    if params.metric == "l2" and params.changed("pq_noise_shaping_threshold"):
        notices.append("pq_noise_shaping_threshold has no effect under l2")
    return params.model_copy(update=changes)
