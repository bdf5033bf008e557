"""Reachability: a spanning tree over a shard's own rows, made of its edges wherever it can be.

The tree's edges are pinned, so they outlive the merge, and no process needs the whole graph.
"""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_KEY, UNREACHED, Array, Groups, QuantizedVectors, key_ids
from ..nearest import nearest_ids

_FOREIGN = -2
_ADOPTIONS = 4  # per node and round, so that no node loses many edges to them
_PAIRS = 2**25  # compared per round, for orphans with no reached neighbour
_BATCH = 2**16


def spanning_tree(
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Array,
    room: Array,
    home: Array,
    roots: Array,
    rng: np.random.Generator,
) -> Array:
    """Each home row's parent, negative elsewhere. Row i gets at most `room[i]` children.

    Lists are cut to that length. The `roots` count as reached.
    """
    xp = kernels.xp
    widest = int(room.max())
    lists[:, widest:] = NO_KEY
    cramped = xp.flatnonzero(room < widest)
    fits = xp.arange(lists.shape[1]) < room[cramped, None]
    lists[cramped] = xp.where(fits, lists[cramped], NO_KEY)

    parents = xp.where(home, UNREACHED, _FOREIGN).astype(np.int32)
    parents[roots] = roots
    seeds, strangers = roots, 64
    while True:
        kernels.reach(lists, seeds, parents)
        orphans = xp.flatnonzero(parents == UNREACHED).astype(np.int32)
        if len(orphans) == 0:
            parents[roots] = _FOREIGN
            return parents
        orphans = orphans[kernels.put(rng.permutation(len(orphans))[:_BATCH])]
        free = room - xp.bincount(parents[parents >= 0], minlength=len(room))
        free[roots] += 1
        free[parents < 0] = 0
        adopters = _propose(kernels, points, lists, orphans, free > 0, strangers, rng)
        order = xp.argsort(adopters, kind="stable")
        orphans, adopters = orphans[order], adopters[order]
        turn = xp.arange(len(orphans)) - xp.searchsorted(adopters, adopters)
        taken = (adopters >= 0) & (turn < xp.minimum(free[adopters], _ADOPTIONS))
        seeds, strangers = orphans[taken], min(2 * strangers, _BATCH)
        parents[seeds] = adopters[taken]


def _propose(
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Array,
    orphans: Array,
    able: Array,
    strangers: int,
    rng: np.random.Generator,
) -> Array:
    """An adopter for each orphan, or -1: its best able neighbour, else the nearest able row.

    Only a few look beyond their neighbours at first, since one link can reach a whole island.
    """
    xp = kernels.xp
    neighbours = key_ids(lists[orphans])
    willing = (neighbours >= 0) & able[neighbours]
    first = neighbours[xp.arange(len(orphans)), willing.argmax(axis=1)]
    adopters = xp.where(willing.any(axis=1), first, -1)
    lost = xp.flatnonzero(adopters < 0)[:strangers]
    if len(lost):
        able_rows = xp.flatnonzero(able).astype(np.int32)
        count = min(len(able_rows), max(4096, _PAIRS // len(lost)))
        able_rows = able_rows[kernels.put(rng.choice(len(able_rows), count, replace=False))]
        asking, among = (Groups.of_sizes(rows, [len(rows)]) for rows in (orphans[lost], able_rows))
        adopters[lost] = nearest_ids(kernels, points, asking, points, among, 1)[:, 0]
    return adopters
