"""Cuts sets of points into small, overlapping leaves around random leaders."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import starmap

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Groups, QuantizedVectors, split_ranges
from ..nearest import nearest_ids
from ..sample import stratified_picks
from .effort import Effort

MOST_LEADERS = 1000
_MOST_LEVELS = 6
_BATCH = 2**18  # members carved at a time


def carve(
    kernels: Kernels,
    points: QuantizedVectors,
    top: Groups,
    effort: Effort,
    rng: np.random.Generator,
) -> Iterator[Groups]:
    """Batches of leaves, from each carving of the top-level sets. Members keep their order."""
    for carving in range(int(np.ceil(effort.carvings))):
        for sets in starmap(top.cut, top.runs(_BATCH)):
            share = effort.carvings - carving
            chosen = sets.pick(rng.random(len(sets.starts)) < share)
            for leaves in _leaves(kernels, points, chosen, effort, rng):
                if (leaves.sizes > 1).any():
                    yield leaves.pick(leaves.sizes > 1)


def _leaves(
    kernels: Kernels,
    points: QuantizedVectors,
    sets: Groups,
    effort: Effort,
    rng: np.random.Generator,
) -> Iterator[Groups]:
    largest, fanout = 4 * effort.leaf_size, effort.second_fanout
    for _ in range(_MOST_LEVELS):
        yield sets.pick(sets.sizes <= largest)
        sets = sets.pick(sets.sizes > largest)
        if len(sets.starts) == 0:
            return
        counts = np.minimum(sets.sizes * fanout // effort.leaf_size, MOST_LEADERS)
        counts = np.minimum(counts, sets.sizes)
        places = np.repeat(sets.starts, counts) + stratified_picks(sets.sizes, counts, rng)
        leaders = kernels.take(points, sets.members[kernels.put(places)])
        among = Groups.in_order(kernels.xp, counts)
        labels = nearest_ids(kernels, points, sets, leaders, among, fanout)
        sets, fanout = kernels.group_by_label(sets.members, labels, leaders.size), 1
    yield Groups(
        sets.members, *split_ranges(sets.starts, sets.stops, largest)[1:]
    )  # they will not part
