"""Reachability: a spanning tree over a shard's primary rows, made of their edges where it can be.

The tree's edges are pinned, so they outlive the merge, and no process needs the whole graph.
"""

from __future__ import annotations

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import UNREACHED, Array, Groups, QuantizedVectors
from ....kernels.packed_edges import Edges
from ...nearest import nearest_ids
from ..shard import ShardContext, Subgraph
from .ties import break_ties

_OUTSIDE = -2
_ADOPTIONS = 4  # per node and round, so that no node loses many edges to them
_PAIRS = 2**25  # compared per round, for orphans with no reached neighbour
_BATCH = 2**16


def repair(context: ShardContext, lists: Edges) -> Subgraph:
    """The last step of every search graph's subgraph."""
    kernels, shard, config, rng, tree = context
    break_ties(kernels, shard.points, lists, config.degree, rng)
    if tree is None:
        return Subgraph(lists)
    roots = kernels.xp.full(1, tree.root, np.int32)
    among = lists if tree.cuts_lists else Edges(lists.packed.copy())
    parents = spanning_tree(kernels, shard.points, among, tree.room, shard.primary, roots, rng)
    return Subgraph(lists, parents)


def pin(kernels: Kernels, lists: Edges, sources: Array, targets: Array, first_id: int = 0) -> None:
    """Adds edges that nothing evicts. `sources` are positions in `lists`; `targets` are ids."""
    kernels.add_edges(lists, sources.astype(np.int32), Edges.pinned(targets), first_id)


def spanning_tree(
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Edges,
    room: Array,
    primary: Array,
    roots: Array,
    rng: np.random.Generator,
) -> Array:
    """Each primary row's parent, negative elsewhere. Row i gets at most `room[i]` children.

    Lists are cut to that length. The `roots` count as reached. A row that no edge leads to, an
    orphan, is adopted by a nearby row that has room.
    """
    xp = kernels.xp
    widest = int(room.max())
    lists.clear(np.s_[:, widest:])
    cramped = xp.flatnonzero(room < widest)
    fits = xp.arange(lists.width) < room[cramped, None]
    lists[cramped] = lists[cramped].where(xp, fits)

    parents = xp.where(primary, UNREACHED, _OUTSIDE).astype(np.int32)
    parents[roots] = roots
    seeds, searchers = roots, 64
    while True:
        kernels.reach(lists, seeds, parents)
        orphans = xp.flatnonzero(parents == UNREACHED).astype(np.int32)
        if len(orphans) == 0:
            parents[roots] = _OUTSIDE
            return parents
        orphans = orphans[kernels.put(rng.permutation(len(orphans))[:_BATCH])]
        free = room - xp.bincount(parents[parents >= 0], minlength=len(room))
        free[roots] += 1
        free[parents < 0] = 0
        adopters = _propose(kernels, points, lists, orphans, free > 0, searchers, rng)
        order = xp.argsort(adopters, kind="stable")
        orphans, adopters = orphans[order], adopters[order]
        turn = xp.arange(len(orphans)) - xp.searchsorted(adopters, adopters)
        taken = (adopters >= 0) & (turn < xp.minimum(free[adopters], _ADOPTIONS))
        seeds, searchers = orphans[taken], min(2 * searchers, _BATCH)
        parents[seeds] = adopters[taken]


def _propose(
    kernels: Kernels,
    points: QuantizedVectors,
    lists: Edges,
    orphans: Array,
    able: Array,
    searchers: int,
    rng: np.random.Generator,
) -> Array:
    """An adopter for each orphan, or -1: its best able neighbour, else the nearest able row.

    Only a few look beyond their neighbours at first, since one edge can reach a whole island.
    """
    xp = kernels.xp
    neighbours = lists[orphans].ids
    willing = (neighbours >= 0) & able[neighbours]
    first = neighbours[xp.arange(len(orphans)), willing.argmax(axis=1)]
    adopters = xp.where(willing.any(axis=1), first, -1)
    lost = xp.flatnonzero(adopters < 0)[:searchers]
    if len(lost):
        able_rows = xp.flatnonzero(able).astype(np.int32)
        count = min(len(able_rows), max(4096, _PAIRS // len(lost)))
        able_rows = able_rows[kernels.put(rng.choice(len(able_rows), count, replace=False))]
        asking, among = (Groups.of_sizes(rows, [len(rows)]) for rows in (orphans[lost], able_rows))
        adopters[lost] = nearest_ids(kernels, points, asking, points, among, 1)[:, 0]
    return adopters
