"""Each point's edges, from its leaves: by distance, and by inner product where that is wanted."""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_KEY, TIER_SHIFT, Array, Groups, Points, key_costs, key_ids
from .bridges import find_bridges
from .carve import batches
from .effort import LEAF_NEIGHBOURS, Effort

LONGEST_ROWS = 2048  # every row is compared with these, under inner product
_LONGEST_OF_A_SET = 256


def near_edges(
    kernels: Kernels,
    points: Points,
    leaves: list[Groups],
    landmarks: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> Array:
    """Ranked lists: nearest leaf-mates and their reverses, after RobustPrune."""
    lists = kernels.empty_lists(points.size, max(effort.degree, effort.candidates))
    for batch in leaves:
        keys = kernels.nearest(points, batch, points, batch, LEAF_NEIGHBOURS + 1)  # one is itself
        kernels.add_edges(lists, batch.members, keys)
    bridges = find_bridges(kernels, points, lists, landmarks, effort, rng)
    lists[:, effort.candidates :] = NO_KEY
    reverse = kernels.reverse_edges(lists, effort.candidates)
    kernels.prune(points, lists, reverse, effort.degree, effort.alpha)
    if bridges is not None:
        kernels.add_edges(lists, kernels.xp.arange(points.size, dtype=np.int32), bridges)
    return lists


def with_partners(
    kernels: Kernels,
    directions: Points,
    step: float,
    norms: Array,
    top: Groups,
    leaves: list[Groups],
    near: Array,
    effort: Effort,
) -> Array:
    """Ranked lists that take turns among near edges, best inner products, and their reverses.

    Rows are in order of falling norm, so the first members of a group are its longest.
    """
    xp, everyone = kernels.xp, Groups.in_order(kernels.xp, [directions.size])
    length = (norms / max(float(norms[0]), 1e-30)).astype(np.float32)
    # With d the distance between directions, 1 - |y| cos(x, y) is d^2 |y| / 2 + 1 - |y|.
    weights = xp.stack([length * np.float32(step**2 / 2), 1 - length], axis=1)
    partners = kernels.empty_lists(directions.size, effort.degree // 2)
    searches = [(everyone, LONGEST_ROWS, partners.shape[1] // 2)]
    searches += [
        (sets, _LONGEST_OF_A_SET, LEAF_NEIGHBOURS + 1) for sets in (*batches(top), *leaves)
    ]
    for sets, most, k in searches:
        keys = kernels.nearest(directions, sets, directions, sets.heads(most), k, weights)
        kernels.add_edges(partners, sets.members, keys)
    costs = key_costs(partners)  # from here on 1 - x.y, which compares across rows
    costs[:] = xp.where(partners == NO_KEY, costs, xp.abs(1 - length[:, None] * (1 - costs)))
    reverse = kernels.reverse_edges(partners, effort.degree)
    lists = kernels.empty_lists(directions.size, effort.degree)
    for source in (near, partners, reverse):
        turns = xp.arange(source.shape[1], dtype=np.int32) + (1 << TIER_SHIFT - 32)
        source.view(np.int32)[:, 1::2] = xp.where(key_ids(source) < 0, np.int32(-1), turns)
        kernels.add_edges(lists, everyone.members, source)
    return lists
