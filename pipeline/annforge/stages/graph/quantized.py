"""Lists of each row's nearest through IVF-PQ: every row searches an index of its own shard."""

from __future__ import annotations

import math

import numpy as np

from ...kernels.arrays import AdcTable, Array, CodeLists, QuantizedVectors, TopK
from ...storage.blocks import Blocks
from ..lloyd import as_points, lloyd
from ..nearest import nearest_of_all
from ..pq import train_codebook
from .effort import Site

_ROWS_PER_LIST, _ROUNDS, _TRAINING_ROWS = 32, 8, 16_384
_REFINE = 2
_QUERIES_AT_A_TIME = 4096


def through_ivf_pq(site: Site, width: int) -> Array:
    kernels, xp, points = site.kernels, site.kernels.xp, site.points
    count, rows = math.isqrt(points.size), xp.arange(points.size, dtype=np.int32)
    shuffled = kernels.put(site.rng.permutation(points.size).astype(np.int32))
    sample = kernels.take(points, shuffled[: _ROWS_PER_LIST * count])
    centroids, _ = lloyd(
        kernels, sample, np.array([sample.size]), np.array([count]), _ROUNDS, site.rng
    )
    heads = as_points(kernels, centroids, points)
    labels = nearest_of_all(kernels, points, heads, 1)
    lists, lookup = _encoded(site, heads, labels, shuffled[:_TRAINING_ROWS])
    probes = min(count, max(8, count // 50, 4 * _REFINE * width // count))
    found, no_edges = kernels.empty_lists(points.size, width), xp.zeros((1, 1), np.int32)
    for start, stop in Blocks(points.size, _QUERIES_AT_A_TIME):
        queries = points.values[start:stop].astype(np.float32)
        near, best = (TopK.empty(xp, stop - start, k) for k in (probes, _REFINE * width))
        kernels.exact_search(queries, lookup.centroids, 0, False, near)
        kernels.scan_lists(lists, lookup, queries, near, best)
        measured = kernels.walk(
            points, no_edges, rows[start:stop], best.ids.astype(np.int32), 0, width + 1
        )
        found[start:stop] = measured[:, : found.shape[1]]
    return found


def _encoded(
    site: Site, heads: QuantizedVectors, labels: Array, sample: Array
) -> tuple[CodeLists, AdcTable]:
    """Padded rows are a multiple of 16 values, and so of the subspaces' width."""
    kernels, values, centroids = site.kernels, site.points.values, heads.values.astype(np.float32)
    bounds = np.arange(0, values.shape[1] + 1, 4 if site.points.dim > 32 else 1)
    own, edges = labels.reshape(-1), kernels.put(bounds)
    residuals = kernels.get(values[sample] - centroids[own[sample]])
    codebook = kernels.put(train_codebook(kernels, residuals, bounds, 64, _ROUNDS, site.rng))
    by_list = kernels.group_by_label(
        kernels.xp.arange(len(own), dtype=np.int32), labels, len(centroids)
    )
    codes = kernels.pq_encode(values, centroids, own, codebook, edges)[by_list.members]
    biases = kernels.pq_biases(codes, centroids, own[by_list.members], codebook, edges)
    offsets, ids = kernels.put(np.append(0, by_list.stops)), by_list.members.astype(np.int64)
    words = kernels.xp.ascontiguousarray(codebook.T[None])
    return CodeLists(offsets, ids, codes, biases), AdcTable(words, centroids, False)
