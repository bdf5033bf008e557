"""Edges for rows that are equally far from nearly all others, as one-hot rows are.

Ties go to the lowest ids, so every such row would point to the same few. A search has no slope to
follow there, so its best chance is to try many different rows. Random edges lead it to them.
"""

from __future__ import annotations

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Array, QuantizedVectors
from ....kernels.packed_edges import Edges, Tier
from ....storage.blocks import Blocks

_TIED = 0.99  # of a squared distance
_PROBES, _COMMON = 256, 0.05  # all rows are tried only if this share of a few are tied
_RANDOM_ROWS, _BATCH = 16, 2**13


def break_ties(
    kernels: Kernels, points: QuantizedVectors, lists: Edges, degree: int, rng: np.random.Generator
) -> None:
    """`lists` have priorities, and belong to the last of the points."""
    xp, first = kernels.xp, points.size - len(lists)
    if points.size <= 2 * max(degree, _RANDOM_ROWS):
        return
    rng = rng.spawn(1)[0]  # so that the probes change no other draw
    no_graph = xp.zeros((1, 1), np.int32)

    def measured(rows: Array, ends: Array) -> Edges:
        ends = xp.ascontiguousarray(ends)
        return kernels.greedy_search(points, no_graph, rows, ends, 0, ends.shape[1])

    def drawn(rows: Array, count: int) -> Array:
        return kernels.put(rng.integers(points.size, size=(len(rows), count), dtype=np.int32))

    def tied(rows: Array) -> tuple[Array, Array]:
        """Those that are about equally far from most random rows, and the distance to beat."""
        costs = measured(rows, drawn(rows, _RANDOM_ROWS)).costs
        near = costs[:, 1]
        alike = near >= _TIED * costs[:, _RANDOM_ROWS * 2 // 3]
        return rows[alike], near[alike]

    probes = rng.integers(first, points.size, _PROBES, dtype=np.int32)
    if len(tied(kernels.put(probes))[0]) <= _COMMON * _PROBES:
        return
    for start, stop in Blocks(len(lists), _BATCH):
        rows, to_beat = tied(xp.arange(first + start, first + stop, dtype=np.int32))
        if len(rows):
            held = measured(rows, lists[rows - first].ids[:, :degree])
            lists.clear(rows - first)
            near = held.where(xp, held.costs < to_beat[:, None]).in_tier(xp, Tier.STRICT)
            random = Edges.of_slots(xp, drawn(rows, degree), xp.full(degree, int(Tier.FILLER)))
            for edges in (near, random):
                kernels.add_edges(lists, rows - first, edges, first)
