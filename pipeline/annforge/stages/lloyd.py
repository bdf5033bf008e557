"""Lloyd's algorithm, balanced by moving the centroids of small clusters into large ones.

It runs on quantized vectors, called points. Centroids are float32, on the same scale as the points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Groups, Host, QuantizedVectors, ScalarQuantizer, ranks_within
from .coarse_quantizer import CoarseQuantizer
from .nearest import nearest_ids

_MANY_CENTROIDS, _GROUP_SIZE = 2048, 128
_SMALL = 0.25  # of the mean size: a smaller cluster's centroid is moved into a large one
_NEIGHBOURS = 24, 96  # centroids tried: in this range, finding them costs as much as trying them
_STEADY = 16  # rows: smaller clusters are weighed as this, or all their rows would leave at once
_PATIENCE = 10
_ROUNDS_PER_SEARCH = 3  # for each centroid's neighbours, which change slowly
_FEW_MOVED = 1 / 128  # of the centroids: if more have been moved, the search is not put off
_FEW_CHANGED = 1 / 8  # of the rows: up to so many, sums are corrected and not made again


class _Moves(NamedTuple):
    """Small clusters, and the large ones that their centroids have been moved into."""

    small: Host
    large: Host


_NO_MOVES = _Moves(np.empty(0, int), np.empty(0, int))


class Plateau:
    """Ends training whose labels keep changing only through rounding, ties or moved centroids."""

    def __init__(self) -> None:
        self._best, self._idle = -np.inf, 0

    def reached(self, means: Array, sums: Array) -> bool:
        """Whether the squared error has stopped falling. It is a constant minus `means . sums`."""
        explained = float((means * sums).sum())
        self._idle = 0 if explained > self._best else self._idle + 1
        self._best = max(self._best, explained)
        return self._idle >= _PATIENCE


def lloyd(
    kernels: Kernels,
    points: QuantizedVectors,
    sizes: Host,
    counts: Host,
    rounds: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Centroids and labels. Group g has `sizes[g]` shuffled rows and `counts[g]` centroids."""
    sets, among = Groups.in_order(kernels.xp, sizes), Groups.in_order(kernels.xp, counts)
    firsts = np.repeat(sets.starts, counts) + ranks_within(counts)
    centroids = _rows(points, kernels.put(firsts))

    def assign(centroids: Array, *_: Array) -> Array:
        targets = as_points(kernels, centroids, points)
        return nearest_ids(kernels, points, sets, targets, among, 1).reshape(-1)

    return _rounds(kernels, points, sets, counts, centroids, assign(centroids), assign, rounds, rng)


def refine(
    kernels: Kernels,
    points: QuantizedVectors,
    centroids: Array,
    labels: Array,
    coarse: CoarseQuantizer,
    rounds: int,
    rng: np.random.Generator,
) -> Array:
    """More rounds over all rows. A row tries only the centroids that are nearest to its own.

    A row pulls its own centroid towards it, which in many dimensions is enough to keep it there.
    So, as in Hartigan's method, costs allow for both centroids moving if the row does.
    """
    xp, count = kernels.xp, len(centroids)
    tried = neighbours_tried(points.size, count)
    everyone = Groups.in_order(xp, [points.size])
    current = xp.arange(count, dtype=np.int32)[:, None]
    neighbours, calls = current, 0

    def assign(centroids: Array, unmoved: Array, labels: Array, moves: _Moves) -> Array:
        nonlocal neighbours, calls
        if calls % _ROUNDS_PER_SEARCH == 0 or len(moves.small) > _FEW_MOVED * count:
            neighbours = coarse.nearest(kernels, unmoved, centroids, tried)
        elif len(moves.small):
            large, first = np.unique(moves.large, return_index=True)
            neighbours[kernels.put(large), -1] = kernels.put(moves.small[first].astype(np.int32))
        calls += 1
        near = xp.where(neighbours == current, neighbours + count, neighbours)
        among = Groups.of_sizes(near.reshape(-1), np.full(count, near.shape[1]))
        sets = kernels.group_by_label(everyone.members, labels.reshape(-1, 1), count)
        # A cluster's own rows try a second copy of its centroid, which has another weight.
        sizes, weights = np.maximum(sets.sizes, _STEADY), np.zeros((2 * count, 2), np.float32)
        weights[:, 0] = np.append(sizes / (sizes + 1), sizes / (sizes - 1))
        found, targets = xp.empty_like(labels), as_points(kernels, centroids, points)
        targets = QuantizedVectors(xp.concatenate([targets.values, targets.values]), points.dim)
        edges = kernels.nearest(points, sets, targets, among, 1, kernels.put(weights))
        found[sets.members] = edges.ids[:, 0] % count
        return found

    labels, counts = assign(centroids, centroids, labels, _NO_MOVES), np.array([count])
    return _rounds(kernels, points, everyone, counts, centroids, labels, assign, rounds, rng)[0]


def neighbours_tried(rows: int, centroids: int) -> int:
    return min(centroids, int(np.clip(5 * rows // (4 * centroids), *_NEIGHBOURS)))


def fitted_coarse_quantizer(
    kernels: Kernels,
    quantizer: ScalarQuantizer,
    centroids: Array,
    trial: QuantizedVectors,
    rng: np.random.Generator,
) -> CoarseQuantizer:
    """Two-level if there are many centroids. `trial` has some points, to choose probes by."""
    plain = CoarseQuantizer(quantizer, np.empty((0, trial.dim), np.float32), 0)
    if not (count := group_count(len(centroids))):
        return plain
    order = kernels.put(rng.permutation(len(centroids)))
    shuffled = kernels.scalar_quantize(centroids[order], quantizer)
    coarse, _ = lloyd(kernels, shuffled, np.array([len(centroids)]), np.array([count]), 10, rng)
    two_level = plain._replace(coarse_centroids=quantizer.vectors(kernels.get(coarse)))
    return two_level.fitted(kernels, centroids, trial)


def group_count(centroids: int) -> int:
    """The coarse centroids that so many are grouped under. A few need none."""
    many = centroids >= _MANY_CENTROIDS
    return max(math.isqrt(centroids), centroids // _GROUP_SIZE) if many else 0


def identity_quantizer(points: QuantizedVectors) -> ScalarQuantizer:
    """For centroids of these points, which are on their scale already."""
    return ScalarQuantizer(np.zeros(points.dim), 1.0, points.values.dtype != np.float32)


def as_points(kernels: Kernels, centroids: Array, like: QuantizedVectors) -> QuantizedVectors:
    return kernels.scalar_quantize(centroids, identity_quantizer(like))


def means(kernels: Kernels, sums: Array, members: Array, otherwise: Array) -> Array:
    xp, members = kernels.xp, members[:, None]
    found = (sums / xp.maximum(members, 1).astype(np.float64)).astype(np.float32)
    return xp.where(members > 0, found, otherwise.astype(np.float32, copy=False))


def _rows(points: QuantizedVectors, rows: Array) -> Array:
    return points.values[:, : points.dim][rows].astype(np.float32)


def _rounds(
    kernels: Kernels,
    points: QuantizedVectors,
    sets: Groups,
    counts: Host,
    centroids: Array,
    labels: Array,
    assign: Callable[[Array, Array, Array, _Moves], Array],
    rounds: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    before, group = None, np.repeat(np.arange(len(counts)), counts)
    xp, count, plateau = kernels.xp, len(centroids), Plateau()
    for left in reversed(range(rounds)):
        changed = None if before is None else xp.flatnonzero(labels != before).astype(np.int32)
        if changed is None or len(changed) > _FEW_CHANGED * points.size:
            totals = kernels.sum_by_label(points.values, labels, count)
        elif len(changed):
            totals += _moved_sums(
                kernels, kernels.take(points, changed), before[changed], labels[changed], count
            )
        members, sums = xp.bincount(labels, minlength=count), totals[:, : points.dim]
        unmoved = centroids = means(kernels, sums, members, centroids)
        settled = changed is not None and len(changed) == 0
        if left == 0 or settled or plateau.reached(centroids, sums):
            break
        sizes, moves = kernels.get(members), _NO_MOVES
        if len(small := np.flatnonzero(sizes <= _SMALL * (sets.sizes / counts)[group])):
            rows = _in_large_clusters(kernels, labels, sizes, sets.pick(group[small]), rng)
            centroids, moved = unmoved.copy(), kernels.put(small)
            centroids[moved] = 0.75 * unmoved[labels[rows]] + 0.25 * _rows(points, rows)
            moves = _Moves(small, kernels.get(labels[rows]))
        labels, before = assign(centroids, unmoved, labels, moves), labels
    return centroids, labels


def _moved_sums(
    kernels: Kernels, points: QuantizedVectors, old: Array, new: Array, count: int
) -> Array:
    """How each cluster's sum changes when these points move."""
    xp, ones = kernels.xp, kernels.xp.ones(points.size)
    values, signs = xp.concatenate([points.values] * 2), xp.concatenate([-ones, ones])
    return kernels.sum_by_label(values, xp.concatenate([old, new]), count, signs)


def _in_large_clusters(
    kernels: Kernels, labels: Array, sizes: Host, sets: Groups, rng: np.random.Generator
) -> Array:
    """From each set, the row in the largest cluster among a few random ones."""
    draws = rng.integers(sets.starts[:, None], sets.stops[:, None], (len(sets.starts), 4))
    largest = sizes[kernels.get(labels[kernels.put(draws)])].argmax(axis=1)
    return kernels.put(draws[np.arange(len(draws)), largest])
