"""The first two steps of PiPNN (arXiv 2602.21247): randomized ball carving, and k-NN in each leaf.

Vamana's partition method prunes their candidates. NN-Descent and CAGRA start from them too.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Groups, QuantizedVectors, split_ranges
from ...kernels.packed_edges import Edges
from ..nearest import nearest_ids
from ..sample import stratified_picks
from .leaders import MOST_LEADERS, handicaps
from .shard import ShardContext

_MOST_LEVELS = 6
_MEMBERS_AT_A_TIME = 2**18


class Carving(NamedTuple):
    """Overlapping groups of nearby rows. Under inner product, each has its longest rows first."""

    top: Groups  # a set for each top-level leader
    leaves: list[Groups]  # in batches


def ball_carving(context: ShardContext) -> Carving:
    """Rows have already joined their top-level leaders, since those decide their working order."""
    kernels, shard, carvings = context.kernels, context.shard, context.config.carvings
    rows, labels = kernels.xp.arange(shard.points.size, dtype=np.int32), shard.labels
    if shard.norms is not None:
        rows = shard.longest_first(kernels)
        labels = labels[rows]
    top, batches = kernels.group_by_label(rows, labels, max(int(labels.max()), 0) + 1), []
    for done in range(int(np.ceil(carvings))):
        for sets in starmap(top.cut, top.batches(_MEMBERS_AT_A_TIME)):
            chosen = sets.pick(context.rng.random(len(sets.starts)) < carvings - done)
            for leaves in _split_into_leaves(context, chosen):
                if (leaves.sizes > 1).any():
                    batches.append(leaves.pick(leaves.sizes > 1))
    return Carving(top, batches)


def _split_into_leaves(context: ShardContext, sets: Groups) -> Iterator[Groups]:
    """A set that is too large draws random leaders, and each of its rows joins the nearest."""
    kernels, points, config = context.kernels, context.points, context.config
    largest, fanout = 4 * config.leaf_size, config.second_fanout
    for _ in range(_MOST_LEVELS):
        yield sets.pick(sets.sizes <= largest)
        sets = sets.pick(sets.sizes > largest)
        if len(sets.starts) == 0:
            return
        counts = np.minimum(sets.sizes * fanout // config.leaf_size, MOST_LEADERS)
        counts = np.minimum(counts, sets.sizes)
        places = np.repeat(sets.starts, counts) + stratified_picks(sets.sizes, counts, context.rng)
        leaders = kernels.take(points, sets.members[kernels.put(places)])
        among = Groups.in_order(kernels.xp, counts)
        weights = handicaps(kernels, leaders, among) if config.even_leaves else None
        labels = nearest_ids(kernels, points, sets, leaders, among, fanout, weights)
        sets, fanout = kernels.group_by_label(sets.members, labels, leaders.size), 1
    # Leaders have failed to separate these rows, so they are simply cut.
    yield Groups(sets.members, *split_ranges(sets.starts, sets.stops, largest)[1:])


def leaf_knn(context: ShardContext, carving: Carving, k: int, width: int) -> Edges:
    """Each row's k nearest in every leaf that it is in. It keeps the nearest `width` of them."""
    return context.kernels.nearest_in_leaves(context.points, carving.leaves, k, width)


def add_nearest(
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Edges,
    sets: Groups,
    among: Groups,
    k: int,
    weights: Array | None = None,
) -> None:
    """Adds to the list of each member of a set its k nearest in the matching group."""
    for first, stop in sets.batches_for_nearest(k):
        some, others = sets.cut(first, stop), among.pick(np.arange(first, stop))
        edges = kernels.nearest(points, some, points, others, k, weights)
        kernels.add_edges(lists, some.members, edges)
