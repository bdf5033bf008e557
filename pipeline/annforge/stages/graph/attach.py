"""Links new rows to a part of a finished graph, and to each other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import KEEP_SELF_LOOPS, NO_KEY, Array, QuantizedVectors, key_ids, ranked
from ..nearest import nearest_of_all
from .effort import Effort
from .partition import Partition
from .partners import add_opposites, in_turns, product_weights
from .repair import spanning_tree
from .routers import pin
from .shard import lone_shard, shard_edges, working_order
from .ties import break_ties

_STARTS, _SEEDS = 4096, 4
_SPARE_ADOPTERS = 64
_AFTER_OLD_EDGES = 1024 << 32  # an old edge's key holds its slot in place of a cost


class Part(NamedTuple):
    """Old rows, and then new ones."""

    ids: Array
    points: QuantizedVectors
    norms: Array | None
    graph: Array  # the old rows' edges within the part; -1 pads
    pins: Array  # how many of each old row's edges are pinned
    home: Array  # for each new row: whether this part must make it reachable


class Attached(NamedTuple):
    lists: Array  # ranked, for the new rows
    sources: Array  # the old rows that are offered edges ...
    offers: Array  # ... and those, ranked


def attach(
    kernels: Kernels, part: Part, step: float, effort: Effort, fill: bool, rng: np.random.Generator
) -> Attached:
    xp, old = kernels.xp, len(part.graph)
    lists = _new_edges(kernels, part, step, effort, fill, rng)
    # From here on, only the old rows that new ones point to take part.
    involved = xp.bincount(key_ids(lists).reshape(-1) + 1, minlength=part.points.size + 1)[1:] > 0
    involved[xp.argsort(part.pins[:_STARTS], kind="stable")[:_SPARE_ADOPTERS]] = True
    involved[old:] = True
    rows = xp.flatnonzero(involved).astype(np.int32)
    places = (xp.cumsum(involved) - 1).astype(np.int32)
    first, numbers = len(rows) - len(lists), xp.arange(len(rows), dtype=np.int32)
    own = kernels.renumber(lists, numbers[: len(lists)], places)
    lists = xp.concatenate([kernels.empty_lists(first, own.shape[1]), own])
    offers = kernels.reverse_edges(lists, effort.degree // 2)[:first]
    offers = xp.where(offers == NO_KEY, NO_KEY, offers + _AFTER_OLD_EDGES)

    room, home = xp.full(len(rows), effort.degree, np.int64), xp.ones(len(rows), bool)
    room[:first] = xp.minimum(
        effort.degree - part.pins[rows[:first]].astype(np.int64), offers.shape[1]
    )
    home[first:], points = part.home, kernels.take(part.points, rows)
    parents = spanning_tree(kernels, points, lists, room, home, numbers[:first], rng)
    by_old, by_new = (parents >= 0) & (parents < first), parents >= first
    pin(kernels, offers, parents[by_old], numbers[by_old], KEEP_SELF_LOOPS)
    pin(kernels, lists, parents[by_new], numbers[by_new], KEEP_SELF_LOOPS)
    ids = part.ids[rows]
    return Attached(
        kernels.renumber(lists, numbers[first:], ids),
        ids[:first],
        kernels.renumber(offers, numbers[:first], ids),
    )


def _new_edges(
    kernels: Kernels, part: Part, step: float, effort: Effort, fill: bool, rng: np.random.Generator
) -> Array:
    xp, points, old = kernels.xp, part.points, len(part.graph)
    rows, width = xp.arange(old, points.size, dtype=np.int32), max(64, 2 * effort.degree)
    new = QuantizedVectors(points.values[old:], points.dim)
    starts = kernels.put(rng.choice(old, min(old, _STARTS), replace=False).astype(np.int32))
    seeds = starts[nearest_of_all(kernels, new, kernels.take(points, starts), _SEEDS)]
    mates = _among_themselves(
        kernels, new, None if part.norms is None else part.norms[old:], step, effort, rng
    )
    mates = xp.where(mates < 0, mates, mates + old)

    def candidates(weights: Array | None) -> Array:
        found = kernels.walk(points, part.graph, rows, seeds, width * 3 // 4, width, weights)
        own = kernels.walk(points, part.graph, rows, mates, 0, mates.shape[1], weights)
        return xp.sort(xp.concatenate([found, own], axis=1), axis=1)

    near, lists = candidates(None), kernels.empty_lists(len(rows), effort.degree)
    kernels.prune(points, lists, near, effort.degree, effort.alpha)
    if fill:
        kernels.add_edges(
            lists, rows - old, xp.where(near == NO_KEY, NO_KEY, ranked(near, 3)), KEEP_SELF_LOOPS
        )
    if part.norms is not None:
        partners = candidates(product_weights(kernels, part.norms, step))[:, : effort.degree // 2]
        lists = in_turns(kernels, effort.degree, lists, xp.ascontiguousarray(partners))
        add_opposites(kernels, points, part.norms, step, lists, effort.degree)
    break_ties(kernels, points, lists, effort.degree, rng)
    return lists


def _among_themselves(
    kernels: Kernels,
    points: QuantizedVectors,
    norms: Array | None,
    step: float,
    effort: Effort,
    rng: np.random.Generator,
) -> Array:
    """Each row's neighbours in a graph of these rows alone."""
    effort = Effort.like_insertion(Partition(), points.size, effort.degree, effort.alpha, 32, 1)
    shard = lone_shard(kernels, points, norms, effort, rng)
    order = working_order(kernels, shard)
    ids = key_ids(shard_edges(kernels, shard.take(kernels, order), step, effort, rng))
    mates = kernels.xp.empty(ids.shape, np.int32)
    mates[order] = kernels.xp.where(ids < 0, ids, order[ids])
    return mates
