"""Product-quantizer codebooks: k-means in every subspace, a range of subspaces to a task."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Host, ceil_div
from ..kernels.scales import magnification
from ..runtime.plan import Stage, task_rng
from ..storage.blocks import Blocks
from ..storage.costs import Cost
from ..storage.scratch import Scratch, loading, saving
from .lloyd import Plateau
from .outliers import FAR, best_products, distinct, repeated_share, usual
from .work import codebook_training

_DIMENSIONS_PER_TASK = 32
_SEEDING_ROWS = 1024
_FULL_ROUNDS, _ROWS_PER_CODEWORD = 3, 16
_MOST_PARTIAL_ROUNDS = 32
_LONGEST_FITTED = 3  # times the usual length
_WIDE, _JUMP = 2, 3  # ratios of lengths: across all steady deciles, and from one to the next


@dataclass(frozen=True)
class Codebook:
    """A codebook in training. Call `save_training_rows`, run its `stage`, and then `load` it."""

    scratch: Scratch
    name: str
    dim: int
    subspaces: int
    codewords: int

    @property
    def bounds(self) -> Host:
        return self.dim * np.arange(self.subspaces + 1) // self.subspaces

    @property
    def _tasks(self) -> Blocks:
        per_task = max(1, _DIMENSIONS_PER_TASK * self.subspaces // self.dim)
        return Blocks.even(self.subspaces, per_task)

    def save_training_rows(self, rows: Host) -> None:
        """They should be shuffled, centred and `worth_fitting`."""
        for task, (first, stop) in enumerate(self._tasks):
            subvectors = rows[:, self.bounds[first] : self.bounds[stop]]
            self.scratch.save(f"{self.name}-rows-{task}", rows=subvectors)

    def stage(self, rows: int, rounds: int, seed: int) -> Stage:
        peak = rows * ceil_div(self.dim, self.subspaces) * self._tasks.size * 10
        training = partial(self._train, rounds, seed)
        tasks, frees = len(self._tasks), {self.scratch.folder / f"{self.name}-rows": 0}
        cost = codebook_training(rows, self.dim, self.subspaces, self.codewords, rounds)
        cost += loading(4 * rows * self.dim, tasks) + saving(4 * self.codewords * self.dim, tasks)
        return Stage(f"train {self.name}", training, tasks, peak, "", cost=cost, frees=frees)

    def saving_cost(self, rows: int) -> Cost:
        return saving(4 * rows * self.dim, len(self._tasks))

    @property
    def loading_cost(self) -> Cost:
        return loading(4 * self.codewords * self.dim, len(self._tasks))

    def load(self) -> Host:
        return self.scratch.load_joined(self.name, range(len(self._tasks)), axis=1)["codebook"]

    def _train(self, rounds: int, seed: int, task: int) -> None:
        (first, stop), rng = self._tasks[task], task_rng(seed, self.name, task)
        rows = self.scratch.load(f"{self.name}-rows-{task}")["rows"]
        bounds = self.bounds[first : stop + 1] - self.bounds[first]
        codebook = train_codebook(active_kernels(), rows, bounds, self.codewords, rounds, rng)
        self.scratch.save(f"{self.name}-{task}", codebook=codebook)


def worth_fitting(
    kernels: Kernels, residuals: Array, by_product: Array | None, lengths: Host | None = None
) -> Array | slice:
    """An index for the rows to train on. Long ones would take the codewords that the rest need.

    `by_product` is the rows themselves, if they are searched by inner product. `lengths` are what
    to judge them by, in place of the residuals' norms.
    """
    if lengths is None:
        lengths = np.sqrt(kernels.get(kernels.squared_norms(residuals)))
    repeats = repeated_share(kernels, residuals) > 0.25
    rows = distinct(kernels, residuals) if repeats else np.arange(len(lengths))
    longest = _LONGEST_FITTED * usual(lengths[rows])
    if by_product is not None and lengths.max() > longest:
        longest = max(longest, FAR * np.quantile(lengths[best_products(kernels, by_product)], 0.25))
    rows = rows[lengths[rows] <= longest]
    if by_product is None and len(rows) >= 2 * _SEEDING_ROWS:
        rows = rows[_thinned(lengths[rows])]
    return slice(None) if len(rows) == len(lengths) else kernels.put(rows)


def _thinned(lengths: Host) -> Host:
    """Where lengths vary widely, a mask under which each row counts by its relative error.

    A jump between deciles marks near duplicates, which need no codewords to tell them apart.
    """
    deciles = np.quantile(lengths, np.arange(9, 2, -1) / 10)
    steady = np.cumprod(deciles[:-1] < _JUMP * deciles[1:]).sum()
    if deciles[0] <= _WIDE * deciles[steady]:
        return np.ones(len(lengths), bool)
    return np.random.default_rng(0).random(len(lengths)) * lengths**2 < deciles[steady] ** 2


def encode_around(
    kernels: Kernels, vectors: Array, mean: Array, codebook: Array, bounds: Array
) -> Array:
    """Codes of `vectors - mean`."""
    labels = kernels.xp.zeros(len(vectors), np.int32)
    return kernels.pq_encode(vectors, mean.reshape(1, -1), labels, codebook, bounds)


def decoded(kernels: Kernels, codes: Array, codebook: Array) -> Array:
    """For subspaces of equal width."""
    by_subspace = codebook.reshape(len(codebook), codes.shape[1], -1)
    return by_subspace[codes, kernels.xp.arange(codes.shape[1])].reshape(len(codes), -1)


def train_codebook(
    kernels: Kernels,
    rows: Host,
    bounds: Host,
    codewords: int,
    rounds: int,
    rng: np.random.Generator,
) -> Host:
    subspace = kernels.put(np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)))
    xp, vectors, bounds = kernels.xp, kernels.put(rows), kernels.put(bounds)
    codebook = _kmeans_plus_plus(kernels, vectors[:_SEEDING_ROWS], bounds, codewords, rng)
    batches = Blocks.even(len(rows), _ROWS_PER_CODEWORD * codewords)
    partial_rounds, plateau = min(rounds - _FULL_ROUNDS, _MOST_PARTIAL_ROUNDS), Plateau()
    for turn in range(rounds):
        # Codewords move far at first, so the early rounds need only a mini-batch each.
        batch = batches[(rounds - 1 - turn) % len(batches)]
        some = vectors[slice(*batch)] if turn < partial_rounds else vectors
        codes = encode_around(kernels, some, xp.zeros(rows.shape[1], np.float32), codebook, bounds)
        sums, counts = kernels.pq_sums(some, codes, bounds, codewords)
        counts = counts[:, subspace]
        moved = xp.where(counts > 0, sums / xp.maximum(counts, 1), codebook)
        codebook, before = xp.ascontiguousarray(moved, np.float32), codebook
        if len(some) == len(vectors) and (
            bool((codebook == before).all()) or plateau.reached(codebook, sums)
        ):
            break
    return kernels.get(codebook)


def _kmeans_plus_plus(
    kernels: Kernels, rows: Array, bounds: Array, codewords: int, rng: np.random.Generator
) -> Array:
    """Spread seeds, so that repeated values do not waste codewords."""
    # Taking the largest distance / exponential wait draws a row in proportion to its distance.
    waits = rng.standard_exponential((codewords, len(rows)), np.float32) + np.float32(2**-20)
    weights = kernels.put(waits.min(axis=1, keepdims=True) / waits)
    factor = np.float32(magnification(float(kernels.xp.abs(rows).max())))
    return kernels.pq_seeds(rows * factor, bounds, weights) / factor
