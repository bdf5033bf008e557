"""OPQ: a rotation under which product quantization loses less (Ge, He, Ke and Sun, 2013).

It takes turns between the codewords for a rotation, and the rotation for those codewords.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ..kernels import Kernels
from ..kernels.arrays import Array, Host
from ..kernels.scales import scale_to
from ..storage.blocks import Blocks
from ..storage.costs import Cost
from .pq import encode_around, train_codebook
from .work import exact_search, pq_encoding

_ROUNDS, _TRIAL_ROUNDS = 20, 3
_SUMMED_ROWS = 1024  # whose columns fit in a cache
_decomposing = threading.Lock()


def rotation_cost(rows: int, dim: int, subspaces: int, codewords: int) -> Cost:
    rounds, seen = _ROUNDS + 2 * _TRIAL_ROUNDS, _batches(rows, dim).size
    products = exact_search(2 * seen + 40 * dim, dim, dim)
    return rounds * (products + pq_encoding(seen, dim, subspaces, codewords))


def rotation_bytes(rows: int, dim: int) -> int:
    """What `learned_rotation` holds beside the rows."""
    return 24 * _batches(rows, dim).size * dim + 96 * dim * dim


def learned_rotation(
    kernels: Kernels, rows: Array, bounds: Host, codewords: int, rng: np.random.Generator
) -> Host:
    """(dim, bounds[-1]), with orthonormal rows. `rows` are centred, shuffled and float32.

    It starts from the rows' own axes or from their principal ones, whichever does better.
    """
    dim, unit = rows.shape[1], np.float32(scale_to(1, float(kernels.xp.abs(rows).max())))
    batches = [rows[start:stop] for start, stop in _batches(len(rows), dim)]
    first = batches[0] * unit
    starts = _own_axes(dim, bounds), _principal_axes(_products(kernels, first, first), bounds)
    fits = [_Fit.seeded(kernels, first, each, bounds, codewords, rng) for each in starts]
    for turn in range(_TRIAL_ROUNDS + _ROUNDS):
        batch = batches[turn % len(batches)] * unit
        errors = [fit.improve(batch) for fit in fits]
        fits = [fits[int(np.argmin(errors))]] if turn + 1 == _TRIAL_ROUNDS else fits
    return fits[0].rotation


@dataclass
class _Fit:
    kernels: Kernels
    rotation: Host
    codebook: Array
    bounds: Host

    @classmethod
    def seeded(
        cls,
        kernels: Kernels,
        rows: Array,
        rotation: Host,
        bounds: Host,
        codewords: int,
        rng: np.random.Generator,
    ) -> _Fit:
        rotated = kernels.get(kernels.multiply(rows, kernels.put(rotation.T)))
        codebook = train_codebook(kernels, rotated, bounds, codewords, 2, rng)
        return cls(kernels, rotation, kernels.put(codebook), bounds)

    def improve(self, rows: Array) -> float:
        """Moves the codewords and then the rotation. It gives the error that the rows had."""
        kernels, xp, bounds = self.kernels, self.kernels.xp, self.kernels.put(self.bounds)
        subspace = kernels.put(np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds)))
        rotated = kernels.multiply(rows, kernels.put(self.rotation.T))
        origin = xp.zeros(rotated.shape[1], np.float32)
        codes = encode_around(kernels, rotated, origin, self.codebook, bounds)
        sums, counts = kernels.pq_sums(rotated, codes, bounds, len(self.codebook))
        means = xp.where(
            counts[:, subspace] > 0, sums / xp.maximum(counts[:, subspace], 1), self.codebook
        )
        self.codebook = xp.ascontiguousarray(means, np.float32)
        decoded = xp.take_along_axis(self.codebook, codes.take(subspace, axis=1), axis=0)
        pull = _products(kernels, rows, decoded)
        with _one_thread():  # the old rotation settles what the rows leave open
            settled = pull + 1e-6 * (np.abs(pull).max() or 1) * self.rotation
            left, _, right = np.linalg.svd(settled, full_matrices=False)
            self.rotation = (left @ right).astype(np.float32)
        return float(kernels.squared_norms(decoded - rotated).sum())


def _batches(rows: int, dim: int) -> Blocks:
    return Blocks.even(rows, max(16_384, 16 * dim))


def _products(kernels: Kernels, left: Array, right: Array) -> Host:
    """`left.T @ right`, in float64."""
    total, columns = 0, kernels.xp.ascontiguousarray
    for start, stop in Blocks(len(left), _SUMMED_ROWS):
        some = kernels.multiply(columns(left[start:stop].T), columns(right[start:stop].T))
        total = total + some.astype(np.float64)
    return kernels.get(total)


def _own_axes(dim: int, bounds: Host) -> Host:
    """Columns that pad the rows are spread among them."""
    return np.eye(bounds[-1], dtype=np.float32)[np.arange(dim) * bounds[-1] // dim]


def _principal_axes(covariance: Host, bounds: Host) -> Host:
    """Dealt out in rounds, the widest to the subspace whose variances have the least product."""
    with _one_thread():
        variances, axes = np.linalg.eigh(covariance)
    floor = 1e-9 * variances[-1] or 1
    logs, rotation = (
        np.log(np.maximum(variances / floor, 1)),
        np.zeros((len(axes), bounds[-1]), "f4"),
    )
    totals, taken = np.zeros(len(bounds) - 1), np.zeros(len(bounds) - 1, np.int64)
    for axis in reversed(range(len(axes))):
        subspace = np.lexsort([totals, taken, taken == np.diff(bounds)])[0]
        rotation[:, bounds[subspace] + taken[subspace]] = axes[:, axis]
        totals[subspace], taken[subspace] = totals[subspace] + logs[axis], taken[subspace] + 1
    return rotation


@contextmanager
def _one_thread() -> Iterator[None]:
    """LAPACK's results vary with its threads, and a worker has only one."""
    with _decomposing, threadpool_limits(1, "blas"):
        yield
