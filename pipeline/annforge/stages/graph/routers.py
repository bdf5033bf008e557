"""Edges from the entry point to every part of the data.

Leaves give only local edges, so between far-apart clusters there would be none to follow.
A tree over a sample supplies them: each router points to the leaders of the rows nearest to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Groups, Host, QuantizedVectors, ranks_within
from ..nearest import nearest_ids

ROWS_PER_ROUTER = 32
# A router's other slots: two shard roots, the entry's link to the first, a copy, an orphan.
_SLOTS_LEFT = 5
_MOST_LEVELS = 8


class Edges(NamedTuple):
    sources: Host
    targets: Host


def router_tree(
    kernels: Kernels, sample: QuantizedVectors, entry: int, count: int, degree: int
) -> Edges:
    """A tree over the entry and the first `count` rows of a shuffled sample."""
    branching = min(degree * 3 // 4, degree - _SLOTS_LEFT)
    rows = np.setdiff1d(np.arange(count), [entry]).astype(np.int32)
    sets, heads = Groups.of_sizes(kernels.put(rows), [len(rows)]), np.array([entry])
    sources, targets = [], []
    for _ in range(_MOST_LEVELS):
        leading = sets.heads(branching)
        places = np.repeat(leading.starts, leading.sizes) + ranks_within(leading.sizes)
        leaders = sets.members[kernels.put(places)]
        sources.append(np.repeat(heads, leading.sizes))
        targets.append(heads := kernels.get(leaders))
        rest = Groups(sets.members, leading.stops, sets.stops)
        if not rest.sizes.any():
            break
        among = Groups.in_order(kernels.xp, leading.sizes)
        labels = nearest_ids(kernels, sample, rest, kernels.take(sample, leaders), among, 1)
        sets = kernels.group_by_label(sets.members, labels, len(leaders))
    return Edges(np.concatenate(sources), np.concatenate(targets))


def root_tree(entry: int, roots: Host) -> Edges:
    """Joins the shards' spanning trees to the entry, with two edges from each root."""
    parents = roots[(np.arange(1, len(roots)) - 1) // 2]
    return Edges(np.concatenate([[entry], parents]), roots)


def pin(kernels: Kernels, lists: Array, sources: Array, targets: Array, first_id: int = 0) -> None:
    """Add edges that nothing evicts. `sources` are positions in `lists`; `targets` are ids."""
    keys = targets.astype(np.uint64).reshape(-1, 1)
    kernels.add_edges(lists, sources.astype(np.int32), keys, first_id)
