"""The graph of one shard, held in one device's memory."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import KEEP_SELF_LOOPS, Array, Groups, QuantizedVectors
from ..nearest import nearest_of_all
from .bridges import LANDMARKS
from .carve import carve
from .copies import find_copies
from .effort import Effort, Site
from .partners import add_opposites, product_weights, with_partners
from .regions import leader_count
from .repair import spanning_tree
from .routers import pin
from .ties import break_ties

_ROOT_SLOTS = 2


class Shard(NamedTuple):
    ids: Array  # int32
    points: QuantizedVectors
    labels: Array  # the top-level leaders that each row joins here; -1 pads
    home: Array  # whether this is the one shard that must make the row reachable
    landmark: Array  # whether the row is one of those that every shard holds
    norms: Array | None  # under inner product, where the points are directions

    def take(self, kernels: Kernels, rows: Array) -> Shard:
        points, norms = kernels.take(self.points, rows), self.norms
        masks = self.home[rows], self.landmark[rows]
        norms = None if norms is None else norms[rows]
        return Shard(self.ids[rows], points, self.labels[rows], *masks, norms)


def link_shard(
    kernels: Kernels,
    shard: Shard,
    step: float,
    reserved: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[Array, int | None]:
    """Ranked lists for the shard's rows, and the id from which its home rows are all reached.

    `reserved` counts each row's edges that will be pinned later.
    """
    xp = kernels.xp
    copies = find_copies(kernels, shard.points, working_order(kernels, shard), rng)
    rows = copies.originals
    distinct = shard.take(kernels, rows)
    lists = shard_edges(kernels, distinct, step, effort, rng)
    if not distinct.home.any():
        return kernels.renumber(lists, copies.slots, distinct.ids), None

    root, room = int(distinct.home.argmax()), effort.degree - reserved
    room[copies.previous] -= 1
    room[rows[root : root + 1]] -= _ROOT_SLOTS
    roots = xp.full(1, root, np.int32)
    parents = spanning_tree(kernels, distinct.points, lists, room[rows], distinct.home, roots, rng)
    lists = kernels.renumber(lists, copies.slots, distinct.ids)
    linked, chained = parents >= 0, shard.home[copies.rows]
    sources = xp.concatenate([rows[parents[linked]], copies.previous[chained]])
    targets = xp.concatenate([rows[linked], copies.rows[chained]])
    pin(kernels, lists, sources, shard.ids[targets], KEEP_SELF_LOOPS)
    return lists, int(distinct.ids[root])


def working_order(kernels: Kernels, shard: Shard) -> Array:
    """By region, which keeps a leaf's rows close in memory; for inner product, longest first."""
    xp = kernels.xp
    if shard.norms is not None:
        return xp.argsort(-shard.norms, kind="stable").astype(np.int32)
    nearest = shard.labels[xp.arange(len(shard.labels)), (shard.labels >= 0).argmax(axis=1)]
    return xp.argsort(nearest, kind="stable").astype(np.int32)


def site_of(
    kernels: Kernels, shard: Shard, effort: Effort, rng: np.random.Generator
) -> tuple[Site, Groups]:
    """With its top-level sets. They are carved only if a method asks for leaves."""
    rows = kernels.xp.arange(shard.points.size, dtype=np.int32)
    top = kernels.group_by_label(rows, shard.labels, max(int(shard.labels.max()), 0) + 1)
    leaves = cache(lambda: list(carve(kernels, shard.points, top, effort, rng)))
    return Site(kernels, shard.points, shard.home, shard.landmark, leaves, rng), top


def shard_edges(
    kernels: Kernels, shard: Shard, step: float, effort: Effort, rng: np.random.Generator
) -> Array:
    """Ranked lists, for a shard that is in working order."""
    site, top = site_of(kernels, shard, effort, rng)
    lists = effort.method.edges(site, effort)
    if shard.norms is not None:
        weights = product_weights(kernels, shard.norms, step)
        lists = with_partners(site, weights, top, lists, effort.degree)
        add_opposites(kernels, shard.points, shard.norms, step, lists, effort.degree)
    break_ties(kernels, shard.points, lists, effort.degree, rng)
    return lists


def lone_shard(
    kernels: Kernels,
    points: QuantizedVectors,
    norms: Array | None,
    effort: Effort,
    rng: np.random.Generator,
) -> Shard:
    """Some rows that are linked among themselves, with leaders of their own."""
    xp, shuffled = kernels.xp, rng.permutation(points.size).astype(np.int32)
    leaders = kernels.take(points, kernels.put(shuffled[: leader_count(points.size, 1, effort)]))
    labels, landmark = nearest_of_all(kernels, points, leaders, effort.fanout), shuffled < LANDMARKS
    ids, home = xp.arange(points.size, dtype=np.int32), xp.ones(points.size, bool)
    return Shard(ids, points, labels, home, kernels.put(landmark), norms)
