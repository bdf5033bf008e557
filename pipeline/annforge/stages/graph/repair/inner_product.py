"""Edges for maximum inner product search (MIPS), where the best rows are not the nearest."""

from __future__ import annotations

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import KEEP_SELF_LOOPS, Array, Groups, QuantizedVectors
from ....kernels.packed_edges import Edges
from ....storage.blocks import Blocks
from ...outliers import without_gaps
from ..pipnn import Carving, add_nearest
from ..shard import ShardContext, add_to_each

LONGEST_ROWS = 2048  # every row is compared with these
SHORTEST_ROWS = 512  # these get edges for queries that point away from the rows
_ROWS_PER_EDGE_TO_THE_SHORTEST = 4
_ACUTE = 0.8  # of 1 + |y| cos(x, y). If even the least such cost is higher, the rows lie in a cone.
_LONGEST_OF_A_SET, _NEIGHBOURS_PER_SET = 256, 3
_WIDEST_GAP = 8  # between lengths. Costs have 13 bits, so below a wider gap they would all tie.


def with_mips_edges(context: ShardContext, carving: Carving, near: Edges) -> Edges:
    """Lists that interleave the nearest by direction, the MIPS neighbours, and their reverses."""
    kernels, degree = context.kernels, context.config.degree
    points, scale, norms, *_ = context.shard
    xp, weights = kernels.xp, mips_weights(kernels, norms, scale)
    best = mips_neighbours(context, carving, weights, _NEIGHBOURS_PER_SET, degree // 2)
    costs, length = best.costs, 1 - weights[:, 1:]
    # From here on a cost is 1 - x.y, which compares across rows.
    costs[:] = xp.where(best.is_empty(), costs, xp.abs(1 - length * (1 - costs)))
    lists = interleaved(kernels, degree, near, best, kernels.reverse_edges(best, degree))
    del best, costs
    add_edges_to_the_shortest(kernels, points, norms, scale, lists, degree)
    return lists


def mips_weights(kernels: Kernels, norms: Array, scale: float) -> Array:
    """With d the distance between directions, 1 - |y| cos(x, y) is d^2 |y| / 2 + 1 - |y|."""
    lengths = without_gaps(kernels.get(norms), _WIDEST_GAP)
    length = kernels.put((lengths / (lengths.max() or 1)).astype(np.float32))
    return kernels.xp.stack([length * np.float32(scale**2 / 2), 1 - length], axis=1)


def shortened_rows(kernels: Kernels, norms: Array) -> int:
    """How many of the longest rows `mips_weights` takes for shorter than they are."""
    lengths = kernels.get(norms)
    return min(int((without_gaps(lengths, _WIDEST_GAP) < lengths).sum()), LONGEST_ROWS)


def mips_neighbours(
    context: ShardContext, carving: Carving, weights: Array, k: int, width: int
) -> Edges:
    """The best of the longest rows, overall and in each set."""
    kernels, points = context.kernels, context.points
    lists = kernels.empty_lists(points.size, width)
    everyone = Groups.in_order(kernels.xp, Blocks(points.size, 2**14).sizes)
    by_length = context.shard.longest_first(kernels)
    longest = Groups(by_length, 0 * everyone.starts, 0 * everyone.stops + points.size)
    longest = longest.first(LONGEST_ROWS)
    add_nearest(kernels, points, lists, everyone, longest, lists.width // 2, weights)
    for sets in (carving.top, *carving.leaves):
        add_nearest(kernels, points, lists, sets, sets.first(_LONGEST_OF_A_SET), k + 1, weights)
    return lists


def add_edges_to_the_shortest(
    kernels: Kernels,
    points: QuantizedVectors,
    norms: Array,
    scale: float,
    lists: Edges,
    degree: int,
) -> None:
    """Where rows lie in a cone, a query that points away from it wants the shortest.

    Nothing else leads to those. So they are joined by their least products, and some of the other
    rows get one such edge. `lists` are interleaved, and belong to the last of the points.
    """
    xp, first = kernels.xp, points.size - len(lists)
    order = xp.argsort(norms, kind="stable").astype(np.int32)
    short = order[: min(SHORTEST_ROWS, points.size // 8)].copy()
    if len(short) < 2 or not float(norms[short[0]]) < 0.99 * float(norms[order[len(order) // 2]]):
        return
    # For the opposite query, the cost of a product is 1 + |y| cos(x, y).
    lengths = xp.minimum(norms / max(float(norms[short[-1]]), 1e-300), 1).astype(np.float32)
    weights = xp.stack([lengths * np.float32(-(scale**2) / 2), 1 + lengths], axis=1)

    def least_products(rows: Array, k: int) -> Edges:
        asking, among = (Groups.of_sizes(each, [len(each)]) for each in (rows, short))
        return kernels.nearest(points, asking, points, among, k, weights)

    least = least_products(short, degree // 2)
    if float((least.costs[:, 0] >= _ACUTE).mean()) < 0.25:
        return
    forward = kernels.empty_lists(points.size, degree // 2)
    kernels.add_edges(forward, short, least)
    for source in (kernels.reverse_edges(forward, degree // 2), forward):
        rows = short[short >= first]
        kernels.add_edges(lists, rows - first, source[rows].prioritize_by_slot(xp), first)
    rows = xp.arange(first, points.size, _ROWS_PER_EDGE_TO_THE_SHORTEST, dtype=np.int32)
    kernels.add_edges(lists, rows - first, least_products(rows, 1).prioritize_by_slot(xp), first)


def interleaved(kernels: Kernels, degree: int, *sources: Edges) -> Edges:
    """The first edge of each source, then the second of each, and so on. It changes the sources."""
    lists = kernels.empty_lists(len(sources[0]), degree)
    for source in sources:
        add_to_each(kernels, lists, source.prioritize_by_slot(kernels.xp), KEEP_SELF_LOOPS)
    return lists
