"""Lloyd's rounds over points, with small clusters moved to split large ones.

Centres are float32 rows in the points' own frame.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Frame, Groups, Host, Points, key_ids, ranks_within
from .nearest import nearest_ids
from .router import Router

_MANY_CENTRES, _CELL_SIZE = 2048, 128
_SMALL = 0.25  # of the mean size
_NEIGHBOURS = 24, 96  # between these, finding them costs about as much as trying them
_STEADY = 16  # rows: smaller clusters are weighed as this, or all their rows would leave at once
_PATIENCE = 10


class Plateau:
    """Rounding, ties and moved clusters can keep labels changing for ever, to no purpose."""

    def __init__(self) -> None:
        self._best, self._idle = -np.inf, 0

    def reached(self, means: Array, sums: Array) -> bool:
        """Whether the squared error has stopped falling. It is a constant less `means . sums`."""
        explained = float((means * sums).sum())
        self._idle = 0 if explained > self._best else self._idle + 1
        self._best = max(self._best, explained)
        return self._idle >= _PATIENCE


def lloyd(
    kernels: Kernels,
    points: Points,
    sizes: Host,
    counts: Host,
    rounds: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Centres and labels for many problems at once: `sizes[g]` shuffled rows in `counts[g]`."""
    sets, among = Groups.in_order(kernels.xp, sizes), Groups.in_order(kernels.xp, counts)
    firsts = np.repeat(sets.starts, counts) + ranks_within(counts)
    centres = _rows(points, kernels.put(firsts))

    def assign(centres: Array, *_: Array) -> Array:
        targets = as_points(kernels, centres, points)
        return nearest_ids(kernels, points, sets, targets, among, 1).reshape(-1)

    return _rounds(kernels, points, sets, counts, centres, assign(centres), assign, rounds, rng)


def refine(
    kernels: Kernels,
    points: Points,
    centres: Array,
    labels: Array,
    router: Router,
    rounds: int,
    rng: np.random.Generator,
) -> Array:
    """More rounds for one problem. A row tries only the centres that are nearest to its own.

    A row pulls its own centre towards it, which in many dimensions is enough to keep it there.
    So, as in Hartigan's method, costs allow for both centres moving if the row does.
    """
    xp, count = kernels.xp, len(centres)
    tried = int(np.clip(5 * points.size // (4 * count), *_NEIGHBOURS))
    everyone, own = Groups.in_order(xp, [points.size]), xp.arange(count, dtype=np.int32)[:, None]

    def assign(centres: Array, homes: Array, labels: Array) -> Array:
        near = router.nearest(kernels, homes, centres, min(tried, count))
        near = xp.where(near == own, near + count, near)  # its own centre is a second copy
        among = Groups.of_sizes(near.reshape(-1), np.full(count, near.shape[1]))
        sets = kernels.group_by_label(everyone.members, labels.reshape(-1, 1), count)
        sizes, weights = np.maximum(sets.sizes, _STEADY), np.zeros((2 * count, 2), np.float32)
        weights[:, 0] = np.append(sizes / (sizes + 1), sizes / (sizes - 1))
        found, targets = xp.empty_like(labels), as_points(kernels, centres, points)
        targets = Points(xp.concatenate([targets.values, targets.values]), points.dim)
        keys = kernels.nearest(points, sets, targets, among, 1, kernels.put(weights))
        found[sets.members] = key_ids(keys)[:, 0] % count
        return found

    labels, counts = assign(centres, centres, labels), np.array([count])
    return _rounds(kernels, points, everyone, counts, centres, labels, assign, rounds, rng)[0]


def fitted_router(
    kernels: Kernels, frame: Frame, centres: Array, trial: Points, rng: np.random.Generator
) -> Router:
    """`trial` is some rows, as points in the frame."""
    plain = Router(frame, np.empty((0, trial.dim), np.float32), 0)
    if len(centres) < _MANY_CENTRES:
        return plain
    count = max(math.isqrt(len(centres)), len(centres) // _CELL_SIZE)
    shuffled = kernels.points(centres[kernels.put(rng.permutation(len(centres)))], frame)
    cells, _ = lloyd(kernels, shuffled, np.array([len(centres)]), np.array([count]), 10, rng)
    return plain._replace(cells=frame.vectors(kernels.get(cells))).fitted(kernels, centres, trial)


def own_frame(points: Points) -> Frame:
    """For centres of these points."""
    return Frame(np.zeros(points.dim), 1.0, points.values.dtype != np.float32)


def as_points(kernels: Kernels, centres: Array, like: Points) -> Points:
    return kernels.points(centres, own_frame(like))


def means(kernels: Kernels, sums: Array, members: Array, otherwise: Array) -> Array:
    xp, members = kernels.xp, members[:, None]
    return xp.where(members > 0, sums / xp.maximum(members, 1), otherwise).astype(np.float32)


def _rows(points: Points, rows: Array) -> Array:
    return points.values[:, : points.dim][rows].astype(np.float32)


def _rounds(
    kernels: Kernels,
    points: Points,
    sets: Groups,
    counts: Host,
    centres: Array,
    labels: Array,
    assign: Callable[[Array, Array, Array], Array],
    rounds: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    before, group = None, np.repeat(np.arange(len(counts)), counts)
    plateau = Plateau()
    for left in reversed(range(rounds)):
        members = kernels.xp.bincount(labels, minlength=len(centres))
        sums = kernels.sum_by_label(points.values, labels, len(centres))[:, : points.dim]
        homes = centres = means(kernels, sums, members, centres)
        settled = before is not None and bool((labels == before).all())
        if left == 0 or settled or plateau.reached(centres, sums):
            break
        sizes = kernels.get(members)
        if len(small := np.flatnonzero(sizes <= _SMALL * (sets.sizes / counts)[group])):
            rows = _in_large_clusters(kernels, labels, sizes, sets.pick(group[small]), rng)
            centres = homes.copy()
            centres[kernels.put(small)] = 0.75 * homes[labels[rows]] + 0.25 * _rows(points, rows)
        labels, before = assign(centres, homes, labels), labels
    return centres, labels


def _in_large_clusters(
    kernels: Kernels, labels: Array, sizes: Host, sets: Groups, rng: np.random.Generator
) -> Array:
    """From each set, the row in the largest cluster among a few random ones."""
    draws = rng.integers(sets.starts[:, None], sets.stops[:, None], (len(sets.starts), 4))
    largest = sizes[kernels.get(labels[kernels.put(draws)])].argmax(axis=1)
    return kernels.put(draws[np.arange(len(draws)), largest])
