"""Vamana by partition: each row's nearest leaf-mates and their reverses, after RobustPrune."""

from __future__ import annotations

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import NO_KEY, TIER_SHIFT, Array, list_width
from .bridges import bridged, find_bridges
from .effort import Effort, Site
from .leaves import link_leaves

_SLOTS_THAT_PRUNING_FILLS = 32
_SHORT = 256  # up to this dimension, a search pays more for a step than for its distances


class Partition:
    def slots(self, effort: Effort) -> int:
        return 2 * list_width(effort.candidates)

    def edges(self, site: Site, effort: Effort) -> Array:
        kernels, points = site.kernels, site.points
        lists = link_leaves(site, effort.candidates, effort.leaf_neighbours)
        bridges = find_bridges(site, lists, effort)
        lists[:, effort.candidates :] = NO_KEY
        reverse = kernels.reverse_edges(lists, effort.candidates)
        kernels.prune(points, lists, reverse, effort.degree, effort.alpha)
        del reverse
        if effort.degree > _SLOTS_THAT_PRUNING_FILLS and points.dim <= _SHORT:
            _fill_with_reverses(kernels, lists, effort.degree - _SLOTS_THAT_PRUNING_FILLS)
        return bridged(kernels, lists, bridges)


def _fill_with_reverses(kernels: Kernels, lists: Array, most: int) -> None:
    """In the last tier. A search then takes fewer steps, as in a graph made by insertion."""
    reverse = kernels.reverse_edges(lists, most)
    reverse |= 3 << TIER_SHIFT
    kernels.add_edges(lists, kernels.xp.arange(len(lists), dtype=np.int32), reverse)
