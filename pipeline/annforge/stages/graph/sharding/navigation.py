"""The trees that lead from the entry point to every region of the data, and to every shard.

Leaves give only local edges, so between far-apart clusters there would be none to follow.
The navigation tree supplies them: each node points to the leaders of the sample nearest to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Groups, Host, QuantizedVectors, ranks_within
from ...nearest import nearest_ids

ROWS_PER_NAVIGATION_NODE = 32
# A node may have other pinned edges: three in the tree of roots, a duplicate, and an orphan.
_SLOTS_LEFT = 5
_MOST_LEVELS = 8


class Tree(NamedTuple):
    sources: Host
    targets: Host


def navigation_tree(
    kernels: Kernels, sample: QuantizedVectors, entry: int, count: int, degree: int
) -> Tree:
    """A tree over the entry and the first `count` rows of a shuffled sample."""
    branching = min(degree * 3 // 4, degree - _SLOTS_LEFT)
    rows = np.setdiff1d(np.arange(count), [entry]).astype(np.int32)
    sets, parents = Groups.of_sizes(kernels.put(rows), [len(rows)]), np.array([entry])
    sources, targets = [], []
    for _ in range(_MOST_LEVELS):
        leading = sets.first(branching)
        places = np.repeat(leading.starts, leading.sizes) + ranks_within(leading.sizes)
        leaders = sets.members[kernels.put(places)]
        sources.append(np.repeat(parents, leading.sizes))
        targets.append(parents := kernels.get(leaders))
        rest = Groups(sets.members, leading.stops, sets.stops)
        if not rest.sizes.any():
            break
        among = Groups.in_order(kernels.xp, leading.sizes)
        labels = nearest_ids(kernels, sample, rest, kernels.take(sample, leaders), among, 1)
        sets = kernels.group_by_label(sets.members, labels, len(leaders))
    return Tree(np.concatenate(sources), np.concatenate(targets))


def root_tree(entry: int, roots: Host) -> Tree:
    """Joins the shards' spanning trees to the entry, with two edges from each root."""
    parents = roots[(np.arange(1, len(roots)) - 1) // 2]
    return Tree(np.concatenate([[entry], parents]), roots)
