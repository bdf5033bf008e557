"""The computing that stages declare in their costs: rows through a few routines.

Each routine has a function that makes it ready for the trial, given a block of synthetic rows of
the source's width and type. The trial then times one call of what that returns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeAlias

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Host, TopK, ceil_div
from ..storage.costs import Cost, Routine
from .coarse_quantizer import CoarseQuantizer
from .lloyd import group_count
from .nearest import nearest_of_all
from .precision import TRIAL_ROWS, choose_quantizer

Timed: TypeAlias = Callable[[], object]
# In a trial. More take longer in proportion.
_MOST_TARGETS, _MOST_CENTROIDS, _QUERIES = 1024, 16_384, 256
_COPIED_BYTES, _BYTE = 128, 8  # of a row in the trial; and the multiply-adds that a byte is worth


def through(
    prepare: Callable[..., Timed], rows: float, multiply_adds: float, *settings: Hashable
) -> Cost:
    return Cost(work={Routine(prepare, settings, multiply_adds): rows})


def copying(size: float) -> Cost:
    """Of bytes that are put in another order, converted or summed."""
    return through(_copying, size / _COPIED_BYTES, _BYTE * _COPIED_BYTES)


def nearest(rows: float, targets: float, dim: int, k: int = 1) -> Cost:
    """Of finding each point's k nearest among some targets."""
    tried = min(2 ** round(np.log2(max(targets, 1))), _MOST_TARGETS)
    return through(_nearest, rows * targets / tried, tried * dim, tried, k)


def assigning(rows: float, centroids: int, dim: int, k: int = 1) -> Cost:
    """Of `CoarseQuantizer.nearest`, with as many probes as clustered data usually needs."""
    tried = min(centroids, _MOST_CENTROIDS)
    return through(
        _assigning, rows * _compared(centroids) / _compared(tried), _compared(tried) * dim, tried, k
    )


def clustering(rows: float, centroids: float, dim: int, rounds: float) -> Cost:
    """Of Lloyd's algorithm, in which each row tries so many centroids."""
    return rounds * (nearest(rows, centroids, dim) + copying(2 * rows * dim))


def choosing_precision(rows: int, dim: int) -> Cost:
    """Of the checks that a sample goes through before it becomes points."""
    return through(_choosing_precision, min(rows, TRIAL_ROWS), 256 * dim) + copying(8 * rows * dim)


def codebook_training(rows: int, dim: int, subspaces: int, codewords: int, rounds: int) -> Cost:
    """Only the last few rounds take all the rows."""
    partial_rounds = min(max(0, rounds - 3), 32)
    seen = partial_rounds * min(rows, 16 * codewords) + (rounds - partial_rounds) * rows
    return pq_encoding(seen, dim, subspaces, codewords) + copying(8 * seen * dim)


def exact_search(rows: float, queries: float, dim: int) -> Cost:
    return through(_exact_search, rows * queries / _QUERIES, _QUERIES * dim)


def pq_encoding(rows: float, dim: int, subspaces: int, codewords: int, eta: float = 1) -> Cost:
    return through(_pq_encoding, rows, codewords * dim, subspaces, codewords, eta)


def _probes(groups: int) -> int:
    return round(2 * math.sqrt(groups))


def _compared(centroids: int) -> float:
    groups = group_count(centroids)
    return groups + centroids * _probes(groups) / groups if groups else centroids


def _copying(_: Kernels, rows: Host) -> Timed:
    order = np.random.default_rng(0).permutation(len(rows))
    return partial(np.ones((len(rows), _COPIED_BYTES), np.uint8).take, order, axis=0)


def _nearest(kernels: Kernels, rows: Host, targets: int, k: int) -> Timed:
    quantizer = choose_quantizer(kernels, rows[:1024])
    points, among = (kernels.scalar_quantize(x, quantizer) for x in (rows, _some(rows, targets)))
    return partial(nearest_of_all, kernels, points, among, k)


def _assigning(kernels: Kernels, rows: Host, centroids: int, k: int) -> Timed:
    groups = _some(rows, count) if (count := group_count(centroids)) else rows[:0]
    coarse = CoarseQuantizer(choose_quantizer(kernels, rows[:1024]), groups, _probes(count))
    return partial(coarse.nearest, kernels, rows, _some(rows, centroids), k)


def _choosing_precision(kernels: Kernels, rows: Host) -> Timed:
    return lambda: [
        choose_quantizer(kernels, each)
        for each in np.array_split(rows, ceil_div(len(rows), TRIAL_ROWS))
    ]


def _exact_search(kernels: Kernels, rows: Host) -> Timed:
    best = TopK.empty(np, _QUERIES, 12)
    return partial(kernels.exact_search, _some(rows, _QUERIES), rows, 0, False, best)


def _pq_encoding(kernels: Kernels, rows: Host, subspaces: int, codewords: int, eta: float) -> Timed:
    dim, mean = rows.shape[1], rows.mean(axis=0, keepdims=True, dtype=np.float32)
    bounds = np.unique(dim * np.arange(subspaces + 1) // subspaces)
    labels, codebook = np.zeros(len(rows), np.int32), _some(rows, codewords) - mean
    return partial(kernels.pq_encode, rows, mean, labels, codebook, bounds, eta)


def _some(rows: Host, count: int) -> Host:
    """Float32 vectors that lie among the rows, and differ from them and from each other."""
    first, second = np.random.default_rng(count).integers(len(rows), size=(2, count))
    return np.float32(0.8) * rows[first] + np.float32(0.2) * rows[second]
