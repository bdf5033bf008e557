"""The edges of a graph while it is built. Only this module and the kernels know their bits.

An edge is one uint64, with a sort key above its target's id. So ties go to the lowest id, and a
list of the smallest edges does not depend on the order in which they arrived. The key is one of:

- a cost: a non-negative float32, as `nearest` and `greedy_search` give it;
- a priority: a `Tier`, then 29 bits of cost or of slot, as `prune` gives it;
- a signed cost, for the true inner products of a k-NN graph;
- CAGRA's rank: a `Tier`, 9 bits of slot, then 20 bits of cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from .arrays import NO_EDGE, NO_ID, TIER_SHIFT, Array

_ID, _SIGN = int(NO_ID), 1 << 31
_RANK_SHIFT, _COST_BELOW_RANK = 52, (2**20 - 1) << 32
_AFTER_ALL_SLOTS = 1024 << 32  # graph_degree is at most 512


class Tier(IntEnum):
    """Where a list overflows, it keeps the edges of the lowest tiers."""

    PINNED = 0  # never dropped, since a row's reachability depends on it
    STRICT = 1  # RobustPrune keeps it at alpha = 1
    RELAXED = 2  # RobustPrune keeps it only at the full alpha
    FILLER = 3  # it only fills a spare slot


@dataclass(frozen=True, slots=True, eq=False)
class Edges:
    """A list of edges for each row, best first and with empty slots last. It indexes as an array.

    `xp` is the NumPy-like module of the device that they are on.
    """

    packed: Array

    @classmethod
    def of_costs(cls, xp: Any, costs: Array, ids: Array) -> Edges:
        """A negative id leaves its slot empty."""
        return cls._of_keys(xp, costs.astype(np.float32).view(np.uint32), ids)

    @classmethod
    def of_signed_costs(cls, xp: Any, costs: Array, ids: Array) -> Edges:
        """The bits are mapped to ones that sort as the costs do."""
        bits = costs.astype(np.float32).view(np.uint32)
        return cls._of_keys(xp, xp.where(bits >= _SIGN, ~bits, bits | _SIGN), ids)

    @classmethod
    def of_slots(cls, xp: Any, ids: Array, tiers: Array, slots: Array | None = None) -> Edges:
        """In the order of their slots within each tier. Pinned edges are in the order of id."""
        slots = xp.arange(ids.shape[1]) if slots is None else slots
        tiers, slots = tiers.astype(np.uint32), slots.astype(np.uint32)
        return cls._of_keys(xp, tiers << TIER_SHIFT - 32 | slots * (tiers > 0), ids)

    @classmethod
    def _of_keys(cls, xp: Any, keys: Array, ids: Array) -> Edges:
        return cls(xp.where(ids < 0, NO_EDGE, keys.astype(np.uint64) << 32 | ids.astype(np.uint64)))

    @classmethod
    def of_parts(cls, xp: Any, ids: Array, keys: Array) -> Edges:
        """The inverse of `ids` and `keys`, with a list for each edge."""
        edges = cls(xp.zeros((len(ids), 1), np.uint64))
        edges.ids[:, 0], edges.keys(keys.dtype)[:, 0] = ids, keys
        return edges

    @classmethod
    def pinned(cls, ids: Array) -> Edges:
        """A list of one pinned edge for each id."""
        return cls(ids.astype(np.uint64).reshape(-1, 1))

    @classmethod
    def union(cls, xp: Any, *lists: Edges) -> Edges:
        """Each row's edges from all the lists, best first. Repeats stay."""
        return cls(xp.sort(xp.concatenate([each.packed for each in lists], axis=1), axis=1))

    @classmethod
    def concatenate(cls, xp: Any, lists: list[Edges]) -> Edges:
        return cls(xp.concatenate([each.packed for each in lists]))

    def __iter__(self) -> Iterator[Edges]:
        return map(Edges, self.packed)

    def __len__(self) -> int:
        return len(self.packed)

    def __getitem__(self, index: Any) -> Edges:
        return Edges(self.packed[index])

    def __setitem__(self, index: Any, edges: Edges) -> None:
        self.packed[index] = edges.packed

    def clear(self, index: Any) -> None:
        self.packed[index] = NO_EDGE

    @property
    def width(self) -> int:
        return self.packed.shape[1]

    @property
    def ids(self) -> Array:
        """The targets, as a writable int32 view. An empty slot has -1."""
        return self.packed.view(np.int32)[..., 0::2]

    @property
    def costs(self) -> Array:
        """A writable float32 view. An empty slot has NaN."""
        return self.packed.view(np.float32)[..., 1::2]

    def keys(self, dtype: Any) -> Array:
        """A writable view of each key's top bits. 16 hold a priority's slot, or its cost to 3%."""
        parts = 8 // np.dtype(dtype).itemsize
        return self.packed.view(dtype)[..., parts - 1 :: parts]

    def signed_costs(self, xp: Any) -> Array:
        """The inverse of `of_signed_costs`. An empty slot has infinity."""
        keys = (self.packed >> 32).astype(np.uint32)
        costs = xp.where(keys >= _SIGN, keys - _SIGN, ~keys).view(np.float32)
        return xp.where(self.is_empty(), np.float32(np.inf), costs)

    def is_empty(self) -> Array:
        return self.packed == NO_EDGE

    def is_filled(self) -> Array:
        return self.packed != NO_EDGE

    def is_pinned(self) -> Array:
        return self.packed < 1 << 32

    def is_worse_than(self, other: Edges) -> Array:
        return self.packed > other.packed

    def contiguous(self, xp: Any) -> Edges:
        """As kernels need them, after a slice of the slots."""
        return Edges(xp.ascontiguousarray(self.packed))

    def sorted(self, xp: Any) -> Edges:
        return Edges(xp.sort(self.packed, axis=1))

    def singly(self) -> Edges:
        """Each slot as a list of its own."""
        return Edges(self.packed.reshape(-1, 1))

    def take(self, xp: Any, slots: Array) -> Edges:
        return Edges(xp.take_along_axis(self.packed, slots, axis=1))

    def where(self, xp: Any, kept: Array) -> Edges:
        """With the other slots empty."""
        return Edges(xp.where(kept, self.packed, NO_EDGE))

    def flipped(self, xp: Any, sources: Array) -> Edges:
        """With the same keys, but each pointing back at its list's row."""
        return self._changed(xp, self.packed >> 32 << 32 | sources.astype(np.uint64)[:, None])

    def in_tier(self, xp: Any, tier: Tier) -> Edges:
        """From costs to priorities, in the same order."""
        return self._changed(xp, self.packed >> 34 << 32 | self.packed & _ID | tier << TIER_SHIFT)

    def without_tiers(self, xp: Any) -> Edges:
        """The inverse of `in_tier`, but for a cost's last two bits."""
        return self._changed(xp, self.packed << 3 >> 35 << 34 | self.packed & _ID)

    def after_slots(self, xp: Any) -> Edges:
        """Behind all the edges of their tier that `of_slots` made."""
        return self._changed(xp, self.packed + _AFTER_ALL_SLOTS)

    def demote(self, tier: Tier) -> None:
        """In place: edges that `with_ranks` made to any tier, or any edges to the last."""
        packed = self.packed
        packed |= tier << TIER_SHIFT

    def prioritize_by_slot(self, xp: Any) -> Edges:
        """In place, and in the strict tier. Such lists interleave when they are merged."""
        keys = xp.arange(self.width, dtype=np.int32) << 16 | Tier.STRICT << TIER_SHIFT - 32
        self.packed.view(np.int32)[:, 1::2] = xp.where(self.ids < 0, np.int32(-1), keys)
        return self

    def with_ranks(self, xp: Any, ranks: Array) -> Edges:
        """From costs to CAGRA's ranks, given a uint64 rank for each slot."""
        costs = self.packed >> 11 & _COST_BELOW_RANK
        return self._changed(xp, ranks << _RANK_SHIFT | costs | self.packed & _ID)

    def without_ranks(self, xp: Any, strict: Array) -> Edges:
        """From CAGRA's ranks to priorities by cost. The slots that are not `strict` are relaxed."""
        tiers = (np.uint64(tier << TIER_SHIFT) for tier in (Tier.STRICT, Tier.RELAXED))
        costs = (self.packed & _COST_BELOW_RANK) << 9
        return self._changed(xp, xp.where(strict, *tiers) | costs | self.packed & _ID)

    def _changed(self, xp: Any, packed: Array) -> Edges:
        return Edges(xp.where(self.is_empty(), NO_EDGE, packed))
