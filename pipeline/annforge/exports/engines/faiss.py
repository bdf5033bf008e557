"""Faiss's flat and IVF searches. They never re-rank, and they probe empty lists too.

For a batch of queries, Faiss finds a squared distance as |q|^2 + |x|^2 - 2 q.x in float32. That
loses digits far from the origin, so it is done here as well.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np

from ...indexes import kind_named
from ...indexes.ivf.kind import Ivf
from ...indexes.ivf.params import DEFAULT_PROBES
from ...indexes.ivf.search import IvfSearcher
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


class FaissIvf(Engine):
    name, setting = "Faiss", "nprobe"

    def usual_settings(self) -> Values:
        probes = self.manifest.search.get("n_probes", DEFAULT_PROBES)
        return {"nprobe": min(probes, self.manifest.params["n_lists"])}

    def searcher(self, context: SearchContext) -> Searcher[Values]:
        return _IvfSearcher(context, self.options.centre)

    @property
    def lacks(self) -> str | None:
        refine = self.manifest.search.get("refine", 1)
        return f"the index meets its recall with refine {refine}" if refine > 1 else None

    def remedy(self) -> str:
        manifest, unrefined = self.manifest, "Faiss does not re-rank, so " * bool(self.lacks)
        if manifest.kind == "ivf-pq":
            can_grow = manifest.params["pq_dim"] < manifest.dim
            return f"{unrefined}{'raise pq_dim, or ' * can_grow}build ivf-sq"
        if manifest.params.get("sq_bits") == 8:
            return f"{unrefined}set sq_bits to 16, or build ivf-flat"
        return f"{unrefined}build {'ivf-flat' if manifest.kind == 'ivf-sq' else 'flat'}"


class _IvfSearcher(IvfSearcher[Any]):
    def __init__(self, context: SearchContext, centred: bool) -> None:
        kind = cast(Ivf[Any, Any], kind_named(context.index.manifest.kind))
        super().__init__(context, kind.codec, kind.lossless)
        self._plain = kind.search_params()
        self._centre = centre_of(context.index) if centred else np.float32(0)

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        return self._probe(queries, k, settings["nprobe"], self._plain, None)

    def _nearest_lists(self, queries: Array, count: int) -> TopK:
        asked, centroids = self._kernels.get(queries) - self._centre, self._exported_centroids
        found = float32_probes(asked, centroids, min(count, len(centroids)), self._inner_product)
        labels = np.concatenate(list(found))
        return with_costs(self._kernels, queries, self._centroids, labels, self._inner_product)

    @cached_property
    def _exported_centroids(self) -> Host:
        return self._arrays.read("centres") - self._centre
