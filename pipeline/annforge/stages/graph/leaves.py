"""Edges to each row's nearest within groups, a bounded batch at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Groups, QuantizedVectors
from .effort import Site

_KEYS_AT_A_TIME = 2**22


def link_leaves(site: Site, width: int, k: int) -> Array:
    """Lists of each row's k nearest in every leaf that it is in."""
    kernels, points, k = site.kernels, site.points, k + 1  # one is itself
    runs = (batch.cut(*run) for batch in site.leaves() for run in _runs(batch, k))
    offers = ((run.members, kernels.nearest(points, run, points, run, k)) for run in runs)
    return kernels.collect_edges(points.size, width, offers)


def offer_nearest(
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Array,
    sets: Groups,
    among: Groups,
    k: int,
    weights: Array | None = None,
) -> None:
    """Offers each member of a set its nearest in the matching group."""
    for first, stop in _runs(sets, k):
        some, others = sets.cut(first, stop), among.pick(np.arange(first, stop))
        keys = kernels.nearest(points, some, points, others, k, weights)
        kernels.add_edges(lists, some.members, keys)


def _runs(sets: Groups, k: int) -> Iterator[tuple[int, int]]:
    return sets.runs(max(1, _KEYS_AT_A_TIME // k))
