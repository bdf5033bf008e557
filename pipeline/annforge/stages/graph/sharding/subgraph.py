"""One shard of a search graph: from its rows to the edges that it sends to the merge."""

from __future__ import annotations

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import KEEP_SELF_LOOPS, Array, Host, list_width
from ....kernels.packed_edges import Edges
from ....storage.blocks import Blocks
from ..repair.duplicates import Duplicates, find_duplicates
from ..repair.reachability import pin
from ..shard import GraphConfig, Shard, ShardContext, TreeLimits
from .messages import NodeEdges
from .pipeline import ShardEdges

_ROOT_SLOTS = 2  # a shard's root keeps these for its children among the other roots
_ROWS_AT_A_TIME = 2**14


def reachable_subgraph(
    kernels: Kernels,
    shard: Shard,
    ids: Array,
    pinned_later: Host,
    config: GraphConfig,
    rng: np.random.Generator,
    shards: Array | None = None,
    tree_slots: Array | None = None,
) -> ShardEdges:
    """The primary rows' lists; and, given each row's `shards`, the replicas'.

    `pinned_later` has an entry for each edge that the merge will pin: the id of the row that it
    leaves from, which keeps a slot free for it. With `tree_slots`, only so many of a row's edges
    may be pinned, and it keeps the others.
    """
    duplicates = find_duplicates(kernels, shard.points, shard.working_order(kernels), rng)
    xp, rows = kernels.xp, duplicates.distinct
    distinct = shard.take(kernels, rows)
    slots = config.degree if tree_slots is None else tree_slots
    tree = _tree_limits(kernels, distinct.primary, duplicates, ids, pinned_later, slots)
    tree = tree and tree._replace(cuts_lists=tree_slots is None)
    lists, parents = config.method.build(ShardContext(kernels, distinct, config, rng, tree))

    def renumbered(chosen: Array, lists: Edges, places: Array) -> NodeEdges:
        return NodeEdges(ids[chosen], kernels.renumber(lists, places, ids[rows]))

    stand_ins, first = duplicates.stand_ins, distinct.primaries
    parts = [renumbered(shard.primary, lists, stand_ins[shard.primary])]
    if shards is not None:
        left = drop_known_edges(kernels, lists, shards[rows], first)
        chosen = ~shard.primary & (stand_ins >= first)
        chosen[chosen] = left.is_filled().any(axis=1)[stand_ins[chosen] - first]
        parts.append(renumbered(chosen, left.contiguous(xp), stand_ins[chosen] - first))
    if tree is None or parents is None:
        return ShardEdges(parts)
    in_tree, chained = parents >= 0, shard.primary[duplicates.repeats]
    sources = xp.concatenate([rows[parents[in_tree]], duplicates.previous[chained]])
    targets = xp.concatenate([rows[in_tree], duplicates.repeats[chained]])
    places = xp.cumsum(shard.primary) - 1
    pin(kernels, parts[0].edges, places[sources], ids[targets], KEEP_SELF_LOOPS)
    return ShardEdges(parts, int(ids[rows[tree.root]]))


def drop_known_edges(kernels: Kernels, lists: Edges, shards: Array, first: int) -> Edges:
    """Empties a replica's slot if its primary shard holds the target, and so has judged that edge.

    The rows from `first` on are replicas. Returns the part of their lists that was in use.
    """
    xp, replicas = kernels.xp, lists[first:]
    replicas = replicas[:, : list_width(max(1, int(replicas.is_filled().any(axis=0).sum())))]
    columns = [xp.ascontiguousarray(shards[:, place]) for place in range(shards.shape[1])]
    for start, stop in Blocks(len(replicas), _ROWS_AT_A_TIME):
        some, primary = replicas[start:stop], shards[first + start : first + stop, :1]
        targets, known = some.ids.astype(np.int64), xp.zeros(some.ids.shape, bool)
        for column in columns:
            known |= column[targets] == primary
        some.clear(known)
    return replicas


def _tree_limits(
    kernels: Kernels,
    primary: Array,
    duplicates: Duplicates,
    ids: Array,
    later: Host,
    degree: int | Array,
) -> TreeLimits | None:
    if not primary.any():
        return None
    root = int(primary.argmax())
    room = free_slots(kernels, ids, later, degree, duplicates.distinct[root : root + 1])
    room[duplicates.previous] -= 1
    return TreeLimits(root, room[duplicates.distinct])


def free_slots(
    kernels: Kernels, ids: Array, pinned_later: Host, degree: int | Array, root: Array
) -> Array:
    """How many edges of a shard's spanning tree each row has room for."""
    xp, sources = kernels.xp, kernels.put(np.sort(pinned_later))
    room = degree - (xp.searchsorted(sources, ids, side="right") - xp.searchsorted(sources, ids))
    room[root] -= _ROOT_SLOTS
    return room
