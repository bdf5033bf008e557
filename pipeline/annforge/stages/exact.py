"""Exact search and re-ranking, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Best, Host
from ..storage.arrays import Blocks
from ..storage.index import StoredIndex
from .metrics import stream_compared


@dataclass(frozen=True)
class Rows:
    """Vectors in storage. Queries are as `as_compared` gives them, in float32."""

    read: Callable[[int, int], Host]
    blocks: Blocks
    metric: str

    def search(self, kernels: Kernels, queries: Array, k: int) -> Best:
        best = Best.empty(kernels.xp, len(queries), k)
        for start, vectors in self._stream(kernels, list(self.blocks)):
            kernels.exact_search(queries, vectors, start, self.metric == "ip", best)
        return best

    def rerank(self, kernels: Kernels, queries: Array, candidates: Array, k: int) -> Best:
        best = Best.empty(kernels.xp, len(queries), k)
        for start, vectors in self._stream(kernels, self._holding(kernels.get(candidates))):
            kernels.rerank(queries, vectors, start, candidates, self.metric == "ip", best)
        return best

    def pick(self, ids: Host) -> Host:
        """The rows with these rising ids."""
        return np.concatenate(
            [
                self.read(start, stop)[ids[(ids >= start) & (ids < stop)] - start]
                for start, stop in self._holding(ids)
            ]
        )

    def _holding(self, ids: Host) -> list[tuple[int, int]]:
        return [self.blocks[int(block)] for block in np.unique(ids[ids >= 0] // self.blocks.size)]

    def _stream(
        self, kernels: Kernels, ranges: list[tuple[int, int]]
    ) -> Iterator[tuple[int, Array]]:
        batches = stream_compared(kernels, starmap(self.read, ranges), self.metric)
        return zip((start for start, _ in ranges), batches, strict=True)


def stored_vectors(index: StoredIndex) -> Rows:
    return Rows(partial(index.arrays.read, "vectors"), index.manifest.blocks, index.manifest.metric)
