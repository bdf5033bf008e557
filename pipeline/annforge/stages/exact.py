"""Exact search and re-ranking, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Host, Metric, RowLists, TopK
from ..storage.blocks import Blocks
from .bitset import Bitset
from .metrics import stream_compared


@dataclass(frozen=True)
class VectorReader:
    """Vectors in storage. Queries are as `as_compared` gives them, in float32."""

    read: Callable[[int, int], Host]
    blocks: Blocks
    metric: str
    vectors: Array | None = None  # all of them, as they are compared, if they are `held`

    def held(self, kernels: Kernels) -> VectorReader:
        """One that re-ranks without reading anything. The rows are float32 on the device."""
        blocks = stream_compared(kernels, starmap(self.read, self.blocks), self.metric)
        for (start, stop), rows in zip(self.blocks, blocks, strict=True):
            if start == 0:
                vectors = kernels.xp.empty((self.blocks.rows, rows.shape[1]), np.float32)
            vectors[start:stop] = rows
        return replace(self, vectors=vectors)

    def search(
        self,
        kernels: Kernels,
        queries: Array,
        k: int,
        allowed: Bitset | None = None,
        override: Metric | None = None,
    ) -> TopK:
        """`override` is for metrics other than L2, inner product and cosine."""
        xp, metric = kernels.xp, override or Metric(self.metric == "ip")
        best, blocks = TopK.empty(xp, len(queries), k), list(self.blocks)
        if allowed:
            blocks = [block for block in blocks if len(allowed.within(*block))]
        batches = stream_compared(kernels, (self._among(allowed, *b) for b in blocks), self.metric)
        for block, vectors in zip(blocks, batches, strict=True):
            ids = kernels.put(allowed.within(*block)) if allowed else xp.arange(*block)
            compare_all(kernels, queries, vectors, ids, metric, best)
        return best

    def rerank(self, kernels: Kernels, queries: Array, candidates: Array, k: int) -> TopK:
        best = TopK.empty(kernels.xp, len(queries), k)
        if self.vectors is not None:
            kernels.rerank(queries, self.vectors, 0, candidates, self.metric == "ip", best)
            return best
        ids = kernels.get(candidates)
        holding = np.flatnonzero(np.bincount(ids[ids >= 0] // self.blocks.size))
        ranges = [self.blocks[block] for block in holding.tolist()]
        batches = stream_compared(kernels, starmap(self.read, ranges), self.metric)
        for (start, _), vectors in zip(ranges, batches, strict=True):
            kernels.rerank(queries, vectors, start, candidates, self.metric == "ip", best)
        return best

    def _among(self, allowed: Bitset | None, start: int, stop: int) -> Host:
        rows = self.read(start, stop)
        return rows[allowed.within(start, stop) - start] if allowed else rows


def compare_all(
    kernels: Kernels, queries: Array, vectors: Array, ids: Array, metric: Metric, best: TopK
) -> None:
    """Updates each query's top-k with one block of rows."""
    if metric.by_products:
        kernels.exact_search(queries, vectors, ids, metric.inner_product, best)
    else:
        one_list = RowLists(kernels.put(np.array([0, len(ids)])), ids, vectors)
        probes = kernels.xp.zeros((len(queries), 1), np.int64)
        kernels.scan_rows(one_list, queries, probes, metric, best)
