"""What the IVF kinds' parameters share, with cuVS's names and defaults."""

from __future__ import annotations

from typing import Self

from pydantic import Field

from ...settings import Settings
from ..kind import Params

DEFAULT_PROBES = 20


class IvfParams(Params):
    n_lists: int = Field(1024, ge=1, le=2**24, description="Inverted lists.")
    kmeans_n_iters: int = Field(20, ge=1, description="Most rounds for the centroids.")
    kmeans_trainset_fraction: float = Field(
        0.5, gt=0, le=1, description="Most rows to train the centroids on; at least one for each."
    )
    add_data_on_build: bool = Field(True, description="False only trains; extend adds rows.")
    conservative_memory_allocation: bool = Field(
        False, description="Reported as unused: lists never have spare room."
    )

    @property
    def adds_rows(self) -> bool:
        return self.add_data_on_build

    def adding_rows(self) -> Self:
        return self.model_copy(update={"add_data_on_build": True})

    @property
    def moves_centroids(self) -> bool:
        return False


class IvfSearch(Settings):
    n_probes: int | None = Field(
        None, ge=1, description="Lists to scan. Default: 20, and more under a filter."
    )


class RefinedSearch(IvfSearch):
    refine: int = Field(1, ge=1, description="Re-rank refine x k candidates by the source's rows.")
