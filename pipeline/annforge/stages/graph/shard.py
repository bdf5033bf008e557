"""The graph of one shard, held in one device's memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Points
from .carve import carve
from .copies import find_copies
from .effort import Effort
from .neighbours import near_edges, with_partners
from .repair import spanning_tree
from .routers import pin

_ROOT_SLOTS = 2
_NOBODY = -(2**31)  # as `first_id`, no list is taken for its own node's


class Shard(NamedTuple):
    ids: Array  # int32, rising
    points: Points
    labels: Array  # the top-level leaders that each row joins here; -1 pads
    home: Array  # whether this is the one shard that must make the row reachable
    norms: Array | None  # under inner product, where the points are directions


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
    # Working by region keeps a leaf's rows close in memory.
    key = shard.labels.max(axis=1) if shard.norms is None else -shard.norms
    key = xp.where(shard.home, shard.labels[:, 0], key) if shard.norms is None else key
    order = xp.argsort(key, kind="stable").astype(np.int32)
    copies = find_copies(kernels, shard.points, order, rng)
    rows = copies.originals
    points, home = kernels.take(shard.points, rows), shard.home[rows]
    norms = None if shard.norms is None else shard.norms[rows]
    lists = _edges(kernels, points, shard.labels[rows], norms, step, effort, rng)
    if not home.any():
        return kernels.renumber(lists, copies.slots, shard.ids[rows]), None

    root, room = int(home.argmax()), effort.degree - reserved
    room[copies.previous] -= 1
    room[rows[root]] -= _ROOT_SLOTS
    parents = spanning_tree(kernels, points, lists, room[rows], home, root, rng)
    lists = kernels.renumber(lists, copies.slots, shard.ids[rows])
    linked, chained = parents >= 0, shard.home[copies.rows]
    sources = xp.concatenate([rows[parents[linked]], copies.previous[chained]])
    targets = xp.concatenate([rows[linked], copies.rows[chained]])
    pin(kernels, lists, sources, shard.ids[targets], _NOBODY)
    return lists, int(shard.ids[rows[root]])


def _edges(
    kernels: Kernels,
    points: Points,
    labels: Array,
    norms: Array | None,
    step: float,
    effort: Effort,
    rng: np.random.Generator,
) -> Array:
    rows = kernels.xp.arange(points.size, dtype=np.int32)
    top = kernels.group_by_label(rows, labels, max(int(labels.max()), 0) + 1)
    leaves = list(carve(kernels, points, top, effort, rng))
    leaves_per_row = (labels >= 0).sum(axis=1) * effort.second_fanout
    lists = near_edges(kernels, points, leaves, leaves_per_row, effort, rng)
    if norms is None:
        return lists
    return with_partners(kernels, points, step, norms, top, leaves, lists, effort)
