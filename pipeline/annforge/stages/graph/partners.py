"""Edges for inner product: to the rows with which each has its best products."""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import (
    KEEP_SELF_LOOPS,
    NO_KEY,
    TIER_SHIFT,
    Array,
    Groups,
    QuantizedVectors,
    key_costs,
    key_ids,
)
from ...storage.blocks import Blocks
from ..outliers import without_gaps
from .effort import Site
from .leaves import offer_nearest

LONGEST_ROWS = 2048  # every row is compared with these
SHORTEST_ROWS = 512  # these are linked for queries that point away from the rows
_ROWS_PER_WAY_IN = 4
_ACUTE = 0.8  # 1 + a least product: above this, short rows are among the best
_LONGEST_OF_A_SET, _PARTNERS_PER_SET = 256, 3
_WIDEST_GAP = 8  # costs have 13 bits, and those of the rows below a wider one would all tie


def product_weights(kernels: Kernels, norms: Array, step: float) -> Array:
    """With d the distance between directions, 1 - |y| cos(x, y) is d^2 |y| / 2 + 1 - |y|."""
    lengths = without_gaps(kernels.get(norms), _WIDEST_GAP)
    length = kernels.put((lengths / (lengths.max() or 1)).astype(np.float32))
    return kernels.xp.stack([length * np.float32(step**2 / 2), 1 - length], axis=1)


def above_a_gap(kernels: Kernels, norms: Array) -> int:
    """How many of the longest rows `product_weights` shortens."""
    lengths = kernels.get(norms)
    return min(int((without_gaps(lengths, _WIDEST_GAP) < lengths).sum()), LONGEST_ROWS)


def find_partners(site: Site, weights: Array, top: Groups, width: int, per_set: int) -> Array:
    """Best inner products. Rows are in order of falling norm, so a group's first are longest."""
    kernels, points = site.kernels, site.points
    partners = kernels.empty_lists(points.size, width)
    everyone = Groups.in_order(kernels.xp, Blocks(points.size, 2**14).sizes)
    longest = Groups(everyone.members, 0 * everyone.starts, 0 * everyone.stops + points.size)
    longest, half = longest.heads(LONGEST_ROWS), partners.shape[1] // 2
    offer_nearest(kernels, points, partners, everyone, longest, half, weights)
    for sets in (top, *site.leaves()):
        offer_nearest(
            kernels, points, partners, sets, sets.heads(_LONGEST_OF_A_SET), per_set + 1, weights
        )
    return partners


def with_partners(site: Site, weights: Array, top: Groups, near: Array, degree: int) -> Array:
    """Ranked lists that take turns among near edges, best inner products, and their reverses."""
    kernels, xp = site.kernels, site.kernels.xp
    partners = find_partners(site, weights, top, degree // 2, _PARTNERS_PER_SET)
    costs, length = key_costs(partners), 1 - weights[:, 1:]
    # From here on a cost is 1 - x.y, which compares across rows.
    costs[:] = xp.where(partners == NO_KEY, costs, xp.abs(1 - length * (1 - costs)))
    return in_turns(kernels, degree, near, partners, kernels.reverse_edges(partners, degree))


def add_opposites(
    kernels: Kernels, points: QuantizedVectors, norms: Array, step: float, lists: Array, degree: int
) -> None:
    """Where rows lie in a cone, a query that points away from it wants the shortest.

    Nothing else leads to those. So they are linked by their least products, and some of the other
    rows get one such edge. `lists` are in turns, and belong to the last of the points.
    """
    xp, first = kernels.xp, points.size - len(lists)
    order = xp.argsort(norms, kind="stable").astype(np.int32)
    short = order[: min(SHORTEST_ROWS, points.size // 8)].copy()
    if len(short) < 2 or not float(norms[short[0]]) < 0.99 * float(norms[order[len(order) // 2]]):
        return
    # Turned round, the cost of a product is 1 + |y| cos(x, y).
    lengths = xp.minimum(norms / max(float(norms[short[-1]]), 1e-300), 1).astype(np.float32)
    weights = xp.stack([lengths * np.float32(-(step**2) / 2), 1 + lengths], axis=1)

    def least_products(rows: Array, k: int) -> Array:
        asking, among = (Groups.of_sizes(each, [len(each)]) for each in (rows, short))
        return kernels.nearest(points, asking, points, among, k, weights)

    keys = least_products(short, degree // 2)
    if float((key_costs(keys)[:, 0] >= _ACUTE).mean()) < 0.25:
        return
    ahead = kernels.empty_lists(points.size, degree // 2)
    kernels.add_edges(ahead, short, keys)
    for source in (kernels.reverse_edges(ahead, degree // 2), ahead):
        rows = short[short >= first]
        kernels.add_edges(lists, rows - first, _by_turn(kernels, source[rows]), first)
    rows = xp.arange(first, points.size, _ROWS_PER_WAY_IN, dtype=np.int32)
    kernels.add_edges(lists, rows - first, _by_turn(kernels, least_products(rows, 1)), first)


def in_turns(kernels: Kernels, degree: int, *sources: Array) -> Array:
    lists = kernels.empty_lists(len(sources[0]), degree)
    rows = kernels.xp.arange(len(lists), dtype=np.int32)
    for source in sources:
        kernels.add_edges(lists, rows, _by_turn(kernels, source), KEEP_SELF_LOOPS)
    return lists


def _by_turn(kernels: Kernels, keys: Array) -> Array:
    """Ranks each row's keys by their slots, in place."""
    turns = kernels.xp.arange(keys.shape[1], dtype=np.int32) + (1 << TIER_SHIFT - 32)
    keys.view(np.int32)[:, 1::2] = kernels.xp.where(key_ids(keys) < 0, np.int32(-1), turns)
    return keys
