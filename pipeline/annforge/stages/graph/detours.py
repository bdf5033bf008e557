"""CAGRA: from lists of the nearest, keep the edges with the fewest detours, and add reverses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_ID, NO_KEY, TIER_SHIFT, Array, key_ids
from ...storage.blocks import Blocks
from .bridges import bridged, find_bridges
from .descent import Descent, fill_short, from_leaves
from .effort import Effort, Site
from .quantized import through_ivf_pq

_ROWS_AT_A_TIME = 2**13
# While lists are put together, a key is: a phase, 9 bits of rank, 20 of the cost, and the id.
_RANK_SHIFT, _COST_BITS = 52, (2**20 - 1) << 32


@dataclass(frozen=True)
class Detours:
    intermediate_degree: int
    build_algo: str

    def slots(self, effort: Effort) -> int:
        return 2 * self.intermediate_degree + effort.degree + 64

    def edges(self, site: Site, effort: Effort) -> Array:
        near = self._nearest(site, effort)
        bridges = find_bridges(site, site.kernels.xp.ascontiguousarray(near[:, :8]), effort)
        kept = _fewest_detours(site.kernels, near, effort.degree)
        del near
        return bridged(site.kernels, _with_reverses(site, kept, effort.degree), bridges)

    def _nearest(self, site: Site, effort: Effort) -> Array:
        width = self.intermediate_degree
        if self.build_algo == "ivf_pq":
            lists = through_ivf_pq(site, width)
        else:
            lists = from_leaves(site, width, max(8, width // 14))
        if self.build_algo == "nn_descent":
            Descent().improve(site, lists)
        fill_short(site.kernels, site.points, lists, effort.degree)
        return lists[:, : self.intermediate_degree]


def _fewest_detours(kernels: Kernels, near: Array, degree: int) -> Array:
    xp, lists = kernels.xp, kernels.empty_lists(len(near), degree)
    counts = kernels.count_detours(xp.ascontiguousarray(key_ids(near)))
    slots, ranks = xp.arange(near.shape[1], dtype=np.int32), xp.arange(degree, dtype=np.uint64)
    for start, stop in Blocks(len(near), _ROWS_AT_A_TIME):
        keys = near[start:stop]
        order = xp.where(keys == NO_KEY, np.int32(2**14), counts[start:stop]) << 16 | slots
        keys = xp.take_along_axis(keys, xp.sort(order, axis=1)[:, :degree] & 0xFFFF, axis=1)
        by_rank = ranks << _RANK_SHIFT | keys >> 11 & _COST_BITS | keys & int(NO_ID)
        lists[start:stop, :degree] = xp.where(keys == NO_KEY, NO_KEY, by_rank)
    return lists


def _with_reverses(site: Site, lists: Array, degree: int) -> Array:
    """Half of the kept edges, then reverse edges by their rank, then the other half.

    Where shards are merged, a row's home decides most of its list, and distance the rest.
    """
    kernels, xp = site.kernels, site.kernels.xp
    reverse = kernels.reverse_edges(lists, degree)
    reverse |= 1 << TIER_SHIFT
    lists[:, degree // 2 :] |= 2 << TIER_SHIFT
    kernels.add_edges(lists, xp.arange(len(lists), dtype=np.int32), reverse)
    lists[:, degree:] = NO_KEY
    early = xp.arange(lists.shape[1]) < degree * 3 // 4
    for start, stop in Blocks(len(lists), _ROWS_AT_A_TIME):
        keys, first = lists[start:stop], site.home[start:stop, None] & early
        tiers = xp.where(first, np.uint64(1 << TIER_SHIFT), np.uint64(2 << TIER_SHIFT))
        by_cost = tiers | (keys & _COST_BITS) << 9 | keys & int(NO_ID)
        lists[start:stop] = xp.sort(xp.where(keys == NO_KEY, NO_KEY, by_cost), axis=1)
    return lists
