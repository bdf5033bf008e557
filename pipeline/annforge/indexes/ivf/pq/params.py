"""IVF-PQ's parameters, with cuVS's names and defaults."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_serializer, model_validator

from ....kernels.arrays import ceil_div
from ..params import IvfParams, RefinedSearch


class IvfPqParams(IvfParams):
    kind = "ivf-pq"

    n_lists: int = Field(
        0, ge=0, le=2**24, description="Inverted lists. 0 is the square root of the rows."
    )
    pq_bits: int = Field(8, ge=4, le=8, description="Bits per code. Codes are packed.")
    pq_dim: int = Field(0, ge=0, description="Number of subspaces. 0 chooses as cuVS does.")
    codebook_kind: Literal["per_subspace", "per_cluster"] = Field(
        "per_subspace", description="A codebook for each subspace, or for each list."
    )
    force_random_rotation: bool = Field(
        False, description="Rotate even when pq_dim divides the dimension."
    )
    opq: bool = Field(False, description="Learn a rotation under which the codes lose less.")
    max_train_points_per_pq_code: int = Field(
        256, ge=1, description="Caps the sample that codebooks are trained on."
    )

    @model_validator(mode="after")
    def _one_rotation(self) -> Self:
        if self.opq and self.force_random_rotation:
            raise ValueError("opq learns its rotation; leave force_random_rotation out")
        if self.opq and self.per_cluster:
            raise ValueError("opq fits a codebook for each subspace; leave codebook_kind out")
        return self

    @model_serializer(mode="wrap")
    def _as_released(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Without OPQ, a job has the key that it had before there was any."""
        return {name: value for name, value in dump(self).items() if value or name != "opq"}

    @property
    def per_cluster(self) -> bool:
        return self.codebook_kind == "per_cluster"

    def rotates(self, dim: int) -> bool:
        return self.opq or self.force_random_rotation or dim % self.pq_dim != 0

    def subspace_width(self, dim: int) -> int:
        return ceil_div(dim, self.pq_dim)


class IvfPqSearch(RefinedSearch):
    lut_dtype: Literal["float32", "float16", "uint8"] = Field(
        "float32", description="ivf-pq: the precision of lookup tables."
    )
    internal_distance_dtype: Literal["float32", "float16"] = Field(
        "float32", description="ivf-pq: the precision of their sums; float16 also caps the tables'."
    )
    preferred_smem_carveout: float = Field(
        1.0, ge=0, le=1, description="ivf-pq on a GPU: the share of L1 to use as shared memory."
    )

    @field_validator("lut_dtype", "internal_distance_dtype", mode="before")
    @classmethod
    def _accept_numpy_types(cls, value: Any) -> Any:
        return np.dtype(value).name if isinstance(value, type | np.dtype) else value


def automatic_pq_dim(dim: int) -> int:
    wanted = dim // 2 if dim >= 128 else dim
    return wanted // 32 * 32 or 1 << dim.bit_length() - 1
