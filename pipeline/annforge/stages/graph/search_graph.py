"""The build of a graph that will be searched from an entry point, as Vamana's and CAGRA's are.

Every row is reachable by construction. Each shard pins a spanning tree over its primary rows, the
trees' roots are pinned below the entry point, and the merge never drops a pinned edge.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import KEEP_SELF_LOOPS, Array, Host
from ...kernels.packed_edges import Edges
from ..job import Job
from .repair.duplicates import Duplicates, find_duplicates
from .repair.reachability import pin
from .shard import GraphConfig, Shard, ShardContext, TreeLimits
from .sharding.fresh import FreshBuild, Model, ShardRows
from .sharding.navigation import root_tree
from .sharding.pipeline import ShardEdges, Statistics

_ROOT_SLOTS = 2  # for its children among the other shards' roots


class Degrees(NamedTuple):
    """Of the nodes that a task stored."""

    nodes: int
    edges: int
    largest: int

    @classmethod
    def total(cls, counts: Iterable[Degrees]) -> Degrees:
        nodes, edges, largest = zip(*counts, strict=True)
        return cls(sum(nodes), sum(edges), max(largest))

    def statistics(self) -> Statistics:
        mean = round(self.edges / self.nodes, 2)
        return {"edges": self.edges, "mean_degree": mean, "largest_degree": self.largest}


class SearchGraphBuild(FreshBuild[Degrees]):
    """Stores the columns `graph` and `pinned`."""

    def build_subgraph(self, rows: ShardRows, rng: np.random.Generator) -> ShardEdges:
        kernels, model = active_kernels(), Model.load(self.job)
        ids, later = kernels.put(rows.ids), np.append(model.navigation.sources, model.entry)
        edges, root = reachable_subgraph(kernels, rows.shard, ids, later, self.config, rng)
        return ShardEdges(rows.ids, edges, root)

    def store(self, start: int, lists: Edges, roots: Host) -> Degrees:
        """Pins the edges that join the shards, and writes the nodes from `start` on."""
        kernels, model, stop = active_kernels(), Model.load(self.job), start + len(lists)
        for sources, targets in (model.navigation, root_tree(model.entry, roots)):
            here = (sources >= start) & (sources < stop)
            sources, targets = kernels.put(sources[here] - start), kernels.put(targets[here])
            pin(kernels, lists, sources, targets, start)

        def write(first: int, last: int) -> Degrees:
            block = lists[first - start : last - start, : self.config.degree]
            return write_graph(self.job, first, *as_stored(kernels, block))

        return Degrees.total(write(*block) for block in self.job.blocks.cover(start, stop))

    def statistics(self, summaries: list[Degrees]) -> Statistics:
        return Degrees.total(summaries).statistics()


def reachable_subgraph(
    kernels: Kernels,
    shard: Shard,
    ids: Array,
    pinned_later: Host,
    config: GraphConfig,
    rng: np.random.Generator,
) -> tuple[Edges, int | None]:
    """Lists for the shard's rows, and the id from which all its primary rows are reached.

    `pinned_later` has the source's id for each edge that must be left a slot.
    """
    duplicates = find_duplicates(kernels, shard.points, shard.working_order(kernels), rng)
    xp, rows = kernels.xp, duplicates.distinct
    distinct = shard.take(kernels, rows)
    tree = _tree_limits(kernels, distinct.primary, duplicates, ids, pinned_later, config.degree)
    lists, parents = config.method.build(ShardContext(kernels, distinct, config, rng, tree))
    lists = kernels.renumber(lists, duplicates.stand_ins, ids[rows])
    if tree is None or parents is None:
        return lists, None
    in_tree, chained = parents >= 0, shard.primary[duplicates.repeats]
    sources = xp.concatenate([rows[parents[in_tree]], duplicates.previous[chained]])
    targets = xp.concatenate([rows[in_tree], duplicates.repeats[chained]])
    pin(kernels, lists, sources, ids[targets], KEEP_SELF_LOOPS)
    return lists, int(ids[rows[tree.root]])


def _tree_limits(
    kernels: Kernels, primary: Array, duplicates: Duplicates, ids: Array, later: Host, degree: int
) -> TreeLimits | None:
    if not primary.any():
        return None
    xp, root, sources = kernels.xp, int(primary.argmax()), kernels.put(np.sort(later))
    room = degree - (xp.searchsorted(sources, ids, side="right") - xp.searchsorted(sources, ids))
    room[duplicates.previous] -= 1
    room[duplicates.distinct[root : root + 1]] -= _ROOT_SLOTS
    return TreeLimits(root, room[duplicates.distinct])


def as_stored(kernels: Kernels, lists: Edges) -> tuple[Host, Host]:
    """Neighbours, and counts of pinned edges. Those come first, and an extend must keep them."""
    pinned = lists.is_pinned().sum(axis=1, keepdims=True).astype(np.uint16)
    return kernels.get(kernels.xp.ascontiguousarray(lists.ids)), kernels.get(pinned)


def write_graph(job: Job, start: int, neighbours: Host, pinned: Host) -> Degrees:
    job.arrays.write("graph", start, neighbours.view(np.uint32))
    job.arrays.write("pinned", start, pinned)
    used = np.count_nonzero(neighbours >= 0, axis=0)
    return Degrees(len(neighbours), int(used.sum()), int(np.count_nonzero(used)))
