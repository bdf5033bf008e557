"""Edges for rows that are as far from nearly all others, as one-hot rows are.

Ties go to the lowest ids, so every such row would point to the same few. A search has no slope to
follow there, and can only try as many different rows as it may. Random edges let it.
"""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import (
    NO_KEY,
    TIER_SHIFT,
    Array,
    QuantizedVectors,
    key_costs,
    key_ids,
    ranked,
)
from ...storage.blocks import Blocks

_TIED = 0.99  # of a squared distance
_PROBES, _COMMON = 256, 0.05  # all rows are tried only if this share of a few are tied
_STRANGERS, _BATCH = 16, 2**13


def break_ties(
    kernels: Kernels, points: QuantizedVectors, lists: Array, degree: int, rng: np.random.Generator
) -> None:
    """`lists` are ranked, and belong to the last of the points."""
    xp, first = kernels.xp, points.size - len(lists)
    if points.size <= 2 * max(degree, _STRANGERS):
        return
    rng = rng.spawn(1)[0]  # so that the probes change no other draw
    no_edges = xp.zeros((1, 1), np.int32)

    def measured(rows: Array, ends: Array) -> Array:
        return kernels.walk(points, no_edges, rows, xp.ascontiguousarray(ends), 0, ends.shape[1])

    def drawn(rows: Array, count: int) -> Array:
        return kernels.put(rng.integers(points.size, size=(len(rows), count), dtype=np.int32))

    def tied(rows: Array) -> tuple[Array, Array]:
        """Those that are about equally far from most strangers, and the distance to beat."""
        costs = key_costs(measured(rows, drawn(rows, _STRANGERS)))
        near = costs[:, 1]
        alike = near >= _TIED * costs[:, _STRANGERS * 2 // 3]
        return rows[alike], near[alike]

    probes = rng.integers(first, points.size, _PROBES, dtype=np.int32)
    if len(tied(kernels.put(probes))[0]) <= _COMMON * _PROBES:
        return
    for start, stop in Blocks(len(lists), _BATCH):
        rows, to_beat = tied(xp.arange(first + start, first + stop, dtype=np.int32))
        if len(rows):
            own = measured(rows, key_ids(lists[rows - first])[:, :degree])
            lists[rows - first] = NO_KEY
            near = xp.where(key_costs(own) < to_beat[:, None], ranked(own, 1), NO_KEY)
            turns = xp.arange(degree, dtype=np.uint64) << 32 | 3 << TIER_SHIFT
            for keys in (near, drawn(rows, degree).astype(np.uint64) | turns):
                kernels.add_edges(lists, rows - first, keys, first)
