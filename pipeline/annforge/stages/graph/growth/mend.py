"""Within one shard of an edited graph: the edges that its old lists lack, and its spanning tree.

As in FreshDiskANN (arXiv 2105.09613), a node that pointed to a removed one is reconnected to that
node's neighbours, its heirs; but only to the nearest that it lacks, which needs no pruning. A list
is pruned again only if the edges back to new rows overflow it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import KEEP_SELF_LOOPS, Array, QuantizedVectors
from ....kernels.packed_edges import Edges, Tier
from ....storage.blocks import Blocks
from ..repair.inner_product import mips_weights
from ..repair.reachability import spanning_tree
from ..shard import GraphConfig, Method
from ..sharding.fresh import ShardRows
from ..sharding.messages import NodeEdges
from .attach import lists_of_new_rows, pruned, stored_tiers

_BEST_HEIRS, _TREE_SLOTS = 4, 16
_ADMIRERS = 4  # the longest 1 in so many new rows are offered to so many times the degree
_AT_A_TIME = 2**14


class Mending:
    """A *place* numbers a row within the shard, where the old rows come first."""

    def __init__(
        self, kernels: Kernels, rows: ShardRows, is_new: Array, dim: int, scale: float, total: int
    ) -> None:
        xp, self._kernels, self._scale = kernels.xp, kernels, scale
        self._old, new = (xp.flatnonzero(each).astype(np.int32) for each in (~is_new, is_new))
        self._rows, order = rows, xp.concatenate([self._old, new])
        self.ids, self._norms = rows.ids[order], None if rows.norms is None else rows.norms[order]
        self._points = kernels.take(QuantizedVectors(rows.points, dim), order)
        self._primary = (
            xp.ones(len(order), bool)
            if rows.shards is None
            else rows.shards[order, 0] == rows.number
        )
        self._places = xp.full(total + 1, -1, np.int32)
        self._places[self.ids] = xp.arange(len(order), dtype=np.int32)
        assert rows.extra is not None
        self._graph, self._no_graph = rows.extra, xp.full((1, 1), -1, np.int32)
        self._graph[new] = -1
        self._tiers = kernels.put(stored_tiers(self._graph.shape[1]))
        # The same lists by place. With no other shard, no edge is lost, so they can share memory.
        self._within = self._graph if rows.shards is None else xp.empty_like(self._graph)

    def edges(
        self,
        heirs: Array,
        config: GraphConfig,
        method: Method,
        fill: bool,
        rng: np.random.Generator,
    ) -> list[NodeEdges]:
        """A node that gets an edge to itself is to lose its old list."""
        kernels, xp, ids, old = self._kernels, self._kernels.xp, self.ids, len(self._old)
        reconnected, used = self._reconnect(heirs), self._number_by_place()
        if old == len(ids):
            return [reconnected]
        old_graph = self._points, self._scale, self._norms, self._within[:old]
        lists = lists_of_new_rows(kernels, *old_graph, config, method, fill, rng)
        self._within[old:], new = (
            lists.ids[:, : config.degree],
            xp.arange(old, len(ids), dtype=np.int32),
        )
        targets, reverse = self._turned_round(new, lists)
        if self._norms is not None:
            wider = self._turned_round(*self._wanted_by_many(new, config.degree))
            targets, reverse = (
                xp.concatenate([targets, wider[0]]),
                Edges.concatenate(xp, [reverse, wider[1]]),
            )
        overflows = used + xp.bincount(targets, minlength=len(ids)) > config.degree
        fits, stays = ~overflows[targets], ~overflows[self._places[reconnected.ids]]
        appended = reverse[fits]
        appended.ids[:] = ids[appended.ids]
        return [
            NodeEdges(reconnected.ids[stays], reconnected.edges[stays]),
            NodeEdges(ids[old:], kernels.renumber(lists, new - np.int32(old), ids)),
            NodeEdges(ids[targets[fits]], appended),
            *self._pruned_again(targets[~fits], reverse[~fits], config, fill),
        ]

    def tree(self, room: Array, rng: np.random.Generator) -> NodeEdges:
        """From the first place. An edge that leaves the shard becomes a loop, to leave no gap."""
        xp, lists = self._kernels.xp, self._kernels.empty_lists(len(self.ids), _TREE_SLOTS)
        for start, stop in Blocks(len(lists), _AT_A_TIME):
            first, own = (
                self._within[start:stop, :_TREE_SLOTS],
                xp.arange(start, stop, dtype=np.int32),
            )
            lists.ids[start:stop, : first.shape[1]] = xp.where(first < 0, own[:, None], first)
        root = xp.zeros(1, np.int32)
        parents = spanning_tree(self._kernels, self._points, lists, room, self._primary, root, rng)
        children = xp.flatnonzero(parents >= 0)
        return NodeEdges(self.ids[parents[children]], Edges.pinned(self.ids[children]))

    def _reconnect(self, heirs: Array) -> NodeEdges:
        """An heir takes the slot of the lost edge. One in another shard is tried last."""
        kernels, xp, slots, degree = (
            self._kernels,
            self._kernels.xp,
            self._graph.reshape(-1),
            len(self._tiers),
        )
        lost = xp.flatnonzero(slots < -1)
        lost = lost[xp.argsort(slots[lost], kind="stable")]  # so that heirs stay in the cache
        for start, stop in Blocks(len(lost), _AT_A_TIME):
            rows, offered = (
                lost[start:stop] // degree,
                heirs.take(-2 - slots[lost[start:stop]], axis=0),
            )
            nodes, seeds = (
                self._places[self._rows.ids[rows]],
                kernels.look_up(self._places, offered),
            )
            best = kernels.greedy_search(self._points, self._no_graph, nodes, seeds, 0, _BEST_HEIRS)
            best_ids = xp.where(best.ids < 0, -1, self.ids[best.ids])[:, :_BEST_HEIRS]
            elsewhere = xp.where(seeds < 0, offered, -1).max(axis=1, keepdims=True)
            tried = xp.concatenate([best_ids, elsewhere], axis=1)
            chosen, lists, waiting = (
                xp.full(len(rows), -1, np.int32),
                self._graph.take(rows, axis=0),
                xp.arange(len(rows)),
            )
            for turn in range(tried.shape[1]):
                heir = tried[waiting, turn]
                useless = (heir < 0) | (lists == heir[:, None]).any(axis=1)
                chosen[waiting] = xp.where(useless, -1, heir)
                waiting, lists = waiting[useless], lists[useless]
            slots[lost[start:stop]] = chosen
        lost = lost[slots[lost] >= 0][:, None]
        edges = Edges.of_slots(xp, slots[lost], self._tiers[lost % degree], lost % degree)
        return NodeEdges(self._rows.ids[lost[:, 0] // degree], edges)

    def _turned_round(self, new: Array, lists: Edges) -> tuple[Array, Edges]:
        """The old rows that these lists of new ones lead to, and an edge back from each."""
        xp, to_old = self._kernels.xp, (lists.ids >= 0) & (lists.ids < len(self._old))
        return lists.ids[to_old], lists.flipped(xp, new)[to_old].after_slots(xp).singly()

    def _wanted_by_many(self, new: Array, degree: int) -> tuple[Array, Edges]:
        """Under inner product, a long row is among the best of many more rows than it points to."""
        assert self._norms is not None
        xp, width = self._kernels.xp, _ADMIRERS * degree
        longest = new[xp.argsort(-self._norms[new], kind="stable")[: len(new) // _ADMIRERS + 1]]
        seeds = self._within.take(longest, axis=0)
        near = self._kernels.greedy_search(
            self._points, self._within, longest, seeds, degree, width
        )
        return longest, near.in_tier(xp, Tier.FILLER)

    def _number_by_place(self) -> Array:
        """It gives the slots that each place uses, with those for other shards."""
        used = self._kernels.xp.zeros(len(self.ids), np.int32)
        for start, stop in Blocks(len(self._old), _AT_A_TIME):
            lists = self._graph.take(self._old[start:stop], axis=0)
            self._within[start:stop] = self._kernels.look_up(self._places, lists)
            used[start:stop] = (lists >= 0).sum(axis=1)
        return used

    def _pruned_again(
        self, targets: Array, reverse: Edges, config: GraphConfig, fill: bool
    ) -> Iterator[NodeEdges]:
        """Edges to other shards cannot be measured, so they stay."""
        kernels, xp, degree = self._kernels, self._kernels.xp, config.degree
        if not len(targets):
            return
        overflowing = xp.unique(targets)
        gained, owners = (
            kernels.empty_lists(len(overflowing), degree),
            xp.searchsorted(overflowing, targets),
        )
        kernels.add_edges(gained, owners.astype(np.int32), reverse, KEEP_SELF_LOOPS)
        weights = None if self._norms is None else mips_weights(kernels, self._norms, self._scale)
        for start, stop in Blocks(len(overflowing), _AT_A_TIME):
            nodes, numbers = overflowing[start:stop], xp.arange(stop - start, dtype=np.int32)
            ids, within = self.ids[nodes], self._within.take(nodes, axis=0)
            seeds = xp.concatenate([within, gained.ids[start:stop]], axis=1)
            measured = partial(
                kernels.greedy_search, self._points, self._no_graph, nodes, seeds, 0, 2 * degree
            )
            lists = pruned(kernels, self._points, measured, weights, config, fill)
            self._within[nodes] = lists.ids[:, :degree]
            yield NodeEdges(ids, Edges.pinned(ids))
            yield NodeEdges(ids, kernels.renumber(lists, numbers, self.ids))
            if self._within is not self._graph:
                outside = xp.where(within < 0, self._graph.take(self._old[nodes], axis=0), -1)
                yield NodeEdges(ids, Edges.of_slots(xp, outside, self._tiers))
