"""Tells inliers from outliers, so that no origin, range or scale is set by a few far rows.

Duplicates count once, since most of a set may be one placeholder.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Host, TopK

FAR = 8  # an outlier is this many times further out than is `usual`
_ANOTHER_SCALE = 16
_MEASURED_ROWS = 256
_PROBES, _ANSWERS = 64, 10


class InlierBox(NamedTuple):
    """The cube around the dimensions' medians that holds all rows but the outliers."""

    median: Host
    radius: float

    @classmethod
    def of(cls, kernels: Kernels, sample: Array) -> InlierBox:
        """`sample` is shuffled."""
        rows = kernels.get(sample[kernels.put(first_distinct(kernels, sample, _MEASURED_ROWS))])
        median = np.sort(rows, axis=0)[len(rows) // 2].astype(np.float64)
        return cls(median, FAR * usual(np.abs(rows - median).max(axis=1)) or np.inf)

    @classmethod
    def of_ordered(cls, kernels: Kernels, rows: Array) -> InlierBox:
        """For rows that are not shuffled."""
        picks = np.random.default_rng(0).choice(len(rows), min(len(rows), 2048), replace=False)
        return cls.of(kernels, rows[kernels.put(picks)])

    def holds(self, low: Host, high: Host) -> bool:
        least, most = self._corners
        return bool((low >= least).all() and (high <= most).all())

    def outliers(self, kernels: Kernels, vectors: Array) -> Array | None:
        """A mask; or None, at little cost, if there are none."""
        if self.radius == np.inf or self.holds(*kernels.extent(vectors)):
            return None
        least, most = map(kernels.put, self._corners)
        return ((vectors < least) | (vectors > most)).any(axis=1)

    def inliers(self, kernels: Kernels, vectors: Array) -> Array | slice:
        """An index that selects them, and copies nothing if there are no outliers."""
        far = self.outliers(kernels, vectors)
        return slice(None) if far is None else kernels.xp.flatnonzero(~far)

    def mean(self, kernels: Kernels, vectors: Array) -> Array:
        inside = vectors[self.inliers(kernels, vectors)]
        return inside.mean(axis=0, dtype=np.float64).astype(np.float32)

    def clipped(self, rows: Host) -> Host:
        return np.clip(rows, *self._corners)

    @property
    def _corners(self) -> tuple[Host, Host]:
        return self.median - self.radius, self.median + self.radius


EVERYWHERE = InlierBox(np.zeros(1), np.inf)


def usual(sizes: Host) -> float:
    """The 90th percentile; or the 70th, if the values above that are on another scale.

    Zeros say nothing of a scale, and are left out.
    """
    ordered = np.sort(sizes[sizes > 0])
    if len(ordered) == 0:
        return 0
    seven, nine = (float(ordered[(len(ordered) - 1) * tenths // 10]) for tenths in (7, 9))
    return seven if nine > _ANOTHER_SCALE * seven else nine


def distinct(kernels: Kernels, rows: Array) -> Host:
    """The rising positions of the rows that are not duplicates of an earlier one."""
    direction = kernels.put(np.random.default_rng(0).normal(size=(1, rows.shape[1])))
    hashes = kernels.dot_by_label(rows, kernels.xp.zeros(len(rows), np.int32), direction)
    return np.sort(np.unique(kernels.get(hashes), return_index=True)[1])


def repeated_share(kernels: Kernels, sample: Array) -> float:
    first = sample[: 8 * _MEASURED_ROWS]
    return 1 - len(distinct(kernels, first)) / len(first)


def first_distinct(kernels: Kernels, rows: Array, count: int) -> Host:
    found = distinct(kernels, rows[: 2 * count])
    return (found if len(found) >= count else distinct(kernels, rows))[:count]


def best_products(kernels: Kernels, sample: Array) -> Host:
    """The positions of the top results of some trial queries by inner product, with repeats.

    Long rows are the answers there, so they matter however few they are.
    """
    queries = sample[kernels.put(first_distinct(kernels, sample, _PROBES))].astype(np.float32)
    best = TopK.empty(kernels.xp, len(queries), min(_ANSWERS, len(sample)))
    kernels.exact_search(queries, sample, 0, True, best)
    return kernels.get(best.ids).ravel()


def without_gaps(lengths: Host, widest: float) -> Host:
    """Outliers' lengths, brought down to `widest` times the rest. Their order is kept."""
    upper = np.sort(lengths[lengths > 0])
    upper = upper[len(upper) // 2 :]
    gaps = np.flatnonzero(upper[1:] > widest * upper[:-1])
    for at in gaps[::-1]:
        factor = widest ** (1 / len(gaps)) * upper[at] / upper[at + 1]
        lengths = np.where(lengths > upper[at], factor * lengths, lengths)
    return lengths
