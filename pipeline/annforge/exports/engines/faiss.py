"""Faiss's comparison with every row, or with every centroid.

For a batch of queries, Faiss finds a squared distance as |q|^2 + |x|^2 - 2 q.x in float32. That
loses digits far from the origin, so it is done here as well.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...indexes.kind import SearchContext, Searcher, Values
from ...kernels import Kernels
from ...kernels.arrays import Array, Host, TopK
from ...stages.bitset import Bitset
from ...stages.metrics import metric_of, stream_compared
from ...storage.blocks import Blocks
from ..centre import centre_of
from .engine import Engine

_PAIRS_AT_A_TIME = 2**22
_SPARE = 8  # times k: the candidates among which float32 may find its own best


def float32_costs(queries: Host, rows: Host, inner_product: bool) -> Host:
    """Of each query with each row. The rows may be a matrix for each query."""
    products = (
        (queries[:, None] @ rows.swapaxes(1, 2))[:, 0] if rows.ndim == 3 else queries @ rows.T
    )
    if inner_product:
        return -products
    squares = (np.einsum("...j,...j->...", each, each) for each in (queries[:, None], rows))
    return sum(squares) - 2 * products


def float32_probes(
    queries: Host, centroids: Host, count: int, inner_product: bool
) -> Iterator[Host]:
    """For one batch of queries after another, the nearest centroids in order."""
    for start, stop in Blocks(len(queries), max(1, _PAIRS_AT_A_TIME // len(centroids))):
        costs = float32_costs(queries[start:stop], centroids, inner_product)
        best = np.argpartition(costs, count - 1, axis=1)[:, :count]
        yield np.take_along_axis(best, np.take_along_axis(costs, best, 1).argsort(axis=1), axis=1)


def with_costs(
    kernels: Kernels, queries: Array, centroids: Array, labels: Host, inner_product: bool
) -> TopK:
    probes = TopK.empty(kernels.xp, *labels.shape)
    kernels.rerank(queries, centroids, 0, kernels.put(labels), inner_product, probes)
    return probes


class FaissFlat(Engine):
    name, setting = "Faiss", None

    def usual_settings(self) -> Values:
        return {}

    def searcher(self, context: SearchContext) -> Searcher[Values]:
        return _FlatSearcher(context, self.options.centre)

    def query_nanoseconds(self, value: float) -> float:
        by_products = self.options.storage_for(self.manifest) == "flat"
        return self.manifest.rows * (1 + self.manifest.dim * (0.03 if by_products else 0.15))

    def remedy(self) -> str:
        return (
            "build ivf-flat or a graph, in which Faiss takes differences and so keeps more digits"
        )


class _FlatSearcher(Searcher[Values]):
    def __init__(self, context: SearchContext, centred: bool) -> None:
        super().__init__(context)
        self._centre = centre_of(context.index) if centred else np.float32(0)

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        kernels, originals = self._kernels, self._context.originals()
        metric, blocks = metric_of(self._manifest.params), originals.blocks
        if not metric.by_products:
            return originals.search(kernels, queries, k, None, metric)
        ids = kernels.get(originals.search(kernels, queries, _SPARE * k).ids)
        asked, costs = kernels.get(queries) - self._centre, np.full(ids.shape, np.inf, np.float32)
        holding = [blocks[block] for block in np.unique(ids[ids >= 0] // blocks.size).tolist()]
        batches = stream_compared(kernels, (originals.read(*b) for b in holding), originals.metric)
        for (start, stop), vectors in zip(holding, batches, strict=True):
            asking, slots = np.nonzero((ids >= start) & (ids < stop))
            for a, b in Blocks(len(asking), blocks.size):
                pairs = asking[a:b], slots[a:b]
                rows = kernels.get(vectors[kernels.put(ids[pairs] - start)]) - self._centre
                costs[pairs] = float32_costs(asked[pairs[0]], rows[:, None], metric.inner_product)[
                    :, 0
                ]
        best = TopK.empty(np, len(ids), k)
        best.ids[:] = np.take_along_axis(ids, np.lexsort([ids, costs])[:, :k], axis=1)
        return TopK(*map(kernels.put, best))
