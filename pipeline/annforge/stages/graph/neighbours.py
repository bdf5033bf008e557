"""Each point's edges, from its leaves: by distance, and by inner product where that is wanted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import (
    NO_KEY,
    NOBODY,
    TIER_SHIFT,
    Array,
    Groups,
    Points,
    key_costs,
    key_ids,
    list_width,
)
from ...storage.blocks import Blocks
from .bridges import bridged, find_bridges
from .effort import Effort, Site

_KEYS_AT_A_TIME = 2**22
LONGEST_ROWS = 2048  # every row is compared with these, under inner product
_LONGEST_OF_A_SET, _PARTNERS_PER_SET = 256, 3
_SLOTS_THAT_PRUNING_FILLS = 32


class Partition:
    """Nearest leaf-mates and their reverses, after RobustPrune."""

    def slots(self, effort: Effort) -> int:
        return 2 * list_width(max(effort.degree, effort.candidates))

    def edges(self, site: Site, effort: Effort) -> Array:
        kernels, points = site.kernels, site.points
        lists = link_leaves(site, max(effort.degree, effort.candidates), effort.leaf_neighbours)
        bridges = find_bridges(site, lists, effort)
        lists[:, effort.candidates :] = NO_KEY
        reverse = kernels.reverse_edges(lists, effort.candidates)
        kernels.prune(points, lists, reverse, effort.degree, effort.alpha)
        del reverse
        if effort.degree > _SLOTS_THAT_PRUNING_FILLS:
            _fill_with_reverses(kernels, lists, effort.degree - _SLOTS_THAT_PRUNING_FILLS)
        return bridged(kernels, lists, bridges)


def _fill_with_reverses(kernels: Kernels, lists: Array, most: int) -> None:
    """In the last tier. A search then takes fewer steps, as in a graph made by insertion."""
    reverse = kernels.reverse_edges(lists, most)
    reverse |= 3 << TIER_SHIFT
    kernels.add_edges(lists, kernels.xp.arange(len(lists), dtype=np.int32), reverse)


def link_leaves(site: Site, width: int, k: int) -> Array:
    """Lists of each row's k nearest in every leaf that it is in."""
    kernels, points, k = site.kernels, site.points, k + 1  # one is itself
    runs = (batch.cut(*run) for batch in site.leaves() for run in _runs(batch, k))
    offers = ((run.members, kernels.nearest(points, run, points, run, k)) for run in runs)
    return kernels.collect_edges(points.size, width, offers)


def offer_nearest(
    kernels: Kernels,
    points: Points,
    lists: Array,
    sets: Groups,
    among: Groups,
    k: int,
    weights: Array | None = None,
) -> None:
    """Offers each member of a set its nearest in the matching group."""
    for first, stop in _runs(sets, k):
        some, others = sets.cut(first, stop), among.pick(np.arange(first, stop))
        keys = kernels.nearest(points, some, points, others, k, weights)
        kernels.add_edges(lists, some.members, keys)


def _runs(sets: Groups, k: int) -> Iterator[tuple[int, int]]:
    return sets.runs(max(1, _KEYS_AT_A_TIME // k))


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
    offer_nearest(
        kernels,
        points,
        partners,
        everyone,
        longest.heads(LONGEST_ROWS),
        partners.shape[1] // 2,
        weights,
    )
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
