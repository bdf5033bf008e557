"""Exact search and re-ranking, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Best, Host
from ..storage.arrays import Blocks
from ..storage.index import StoredIndex
from .metrics import as_compared


@dataclass(frozen=True)
class Rows:
    """Vectors in storage. Queries are as `as_compared` gives them, in float32."""

    read: Callable[[int, int], Host]
    blocks: Blocks
    metric: str

    def search(self, kernels: Kernels, queries: Array, k: int) -> Best:
        best = Best.empty(kernels.xp, len(queries), k)
        for start, stop in self.blocks:
            vectors = as_compared(kernels, self.read(start, stop), self.metric)
            kernels.exact_search(queries, vectors, start, self.metric == "ip", best)
        return best

    def rerank(self, kernels: Kernels, queries: Array, candidates: Array, k: int) -> Best:
        best = Best.empty(kernels.xp, len(queries), k)
        for block in np.unique(kernels.get(candidates[candidates >= 0]) // self.blocks.size):
            start, stop = self.blocks[int(block)]
            vectors = as_compared(kernels, self.read(start, stop), self.metric)
            kernels.rerank(queries, vectors, start, candidates, self.metric == "ip", best)
        return best

    def pick(self, ids: Host) -> Host:
        """The rows with these rising ids."""
        return np.concatenate(
            [
                self.read(start, stop)[ids[(ids >= start) & (ids < stop)] - start]
                for start, stop in (self.blocks[int(b)] for b in np.unique(ids // self.blocks.size))
            ]
        )


def stored_vectors(index: StoredIndex) -> Rows:
    return Rows(partial(index.arrays.read, "vectors"), index.manifest.blocks, index.manifest.metric)
