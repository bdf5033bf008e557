"""Edges for inner product: to the rows with which each has its best products."""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_KEY, NOBODY, TIER_SHIFT, Array, Groups, key_costs, key_ids
from ...storage.blocks import Blocks
from .effort import Site
from .leaves import offer_nearest

LONGEST_ROWS = 2048  # every row is compared with these
_LONGEST_OF_A_SET, _PARTNERS_PER_SET = 256, 3


def product_weights(kernels: Kernels, norms: Array, step: float) -> Array:
    """With d the distance between directions, 1 - |y| cos(x, y) is d^2 |y| / 2 + 1 - |y|."""
    length = (norms / max(float(norms.max()), 1e-30)).astype(np.float32)
    return kernels.xp.stack([length * np.float32(step**2 / 2), 1 - length], axis=1)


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


def in_turns(kernels: Kernels, degree: int, *sources: Array) -> Array:
    xp, lists = kernels.xp, kernels.empty_lists(len(sources[0]), degree)
    for source in sources:
        turns = xp.arange(source.shape[1], dtype=np.int32) + (1 << TIER_SHIFT - 32)
        source.view(np.int32)[:, 1::2] = xp.where(key_ids(source) < 0, np.int32(-1), turns)
        kernels.add_edges(lists, xp.arange(len(lists), dtype=np.int32), source, NOBODY)
    return lists
