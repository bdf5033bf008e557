"""Faiss's HNSW search, over the rows as its storage has rounded them."""

from __future__ import annotations

from collections.abc import Callable

from ...kernels import Kernels
from ...kernels.arrays import Array
from ...runtime.plan import Plan
from ...stages.graph.beam_search import View
from ..faiss.storage import RowStorage, storage_of
from .graphs import Hnsw


class FaissHnsw(Hnsw):
    name, setting = "Faiss", "efSearch"

    @property
    def _storage(self) -> RowStorage:
        return storage_of(self.export, self.options)

    def stages(self) -> Plan:
        return [*self._storage.stages(), *super().stages()]

    def steering(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        return self._storage.view(kernels)

    def step_nanoseconds(self, new_rows: float) -> float:
        each_value = {"flat": 0.5, "fp16": 0.35, "sq8": 0.27}
        storage = self.options.storage_for(self.manifest)
        return new_rows * (100 + self.manifest.dim * each_value.get(storage, 0.7))

    def remedy(self) -> str:
        if self._storage.is_exact:
            return super().remedy()
        return f"choose a storage with more bits than {self.options.storage}"

    @property
    def needs_trial(self) -> bool:
        return not self._storage.is_exact or super().needs_trial
