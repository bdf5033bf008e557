"""Edge lists, RobustPrune, and the searches of a build."""

from __future__ import annotations

import numpy as np
from numpy.testing import assert_equal

from ...kernels.arrays import (
    ALL,
    BEAM_WIDTH,
    ENDLESS,
    NO_EDGE,
    UNREACHED,
    Groups,
    Host,
    leaf_buckets,
)
from ...kernels.packed_edges import Edges
from ..mirror import Mirror
from .cases import Rng, one_of, require, squared, whole_points

_NODES = 90


def _pairs(edges: Edges) -> list[tuple[float, int]]:
    """The cost and id of each edge."""
    filled = edges.is_filled()
    return list(zip(edges.costs[filled].tolist(), edges.ids[filled].tolist(), strict=True))


def _with_gaps(rng: Rng, costs: Host, ids: Host) -> Edges:
    return Edges.of_costs(np, costs, np.where(rng.random(ids.shape) < 0.1, -1, ids))


def _random_lists(kernels: Mirror, rng: Rng, width: int, count: int) -> tuple[Edges, Host, Edges]:
    sources, shape = (
        rng.integers(_NODES, size=count, dtype=np.int32),
        (count, one_of(rng, 1, 3, 35)),
    )
    edges = _with_gaps(rng, rng.integers(1, 20, shape), rng.integers(_NODES, size=shape))
    lists = kernels.empty_lists(_NODES, width)
    kernels.add_edges(lists, sources, edges)
    return lists, sources, edges


def check_edge_lists(kernels: Mirror, rng: Rng, dtype: str) -> None:
    width, reverse_width = one_of(rng, 8, 24, 64), one_of(rng, 8, 40)
    lists, sources, edges = _random_lists(kernels, rng, width, 900)
    for node in range(_NODES):
        least = {to: (cost, to) for cost, to in sorted(_pairs(edges[sources == node]))[::-1]}
        least.pop(node, None)
        assert_equal(_pairs(lists[node]), sorted(least.values())[:width])

    every = [(cost, node, to) for node in range(_NODES) for cost, to in _pairs(lists[node])]
    nodes = one_of(rng, ALL, slice(17, 60))
    reverses = kernels.reverse_edges(lists, reverse_width, nodes)
    for node, reverse in zip(range(_NODES)[nodes], reverses, strict=True):
        incoming = sorted((cost, source) for cost, source, to in every if to == node)
        assert_equal(_pairs(reverse), incoming[:reverse_width])

    ids, rows = (rng.integers(most, size=_NODES, dtype=np.int32) for most in (2**31, _NODES))
    for row, new in zip(rows, kernels.renumber(lists, rows, ids), strict=True):
        assert_equal(_pairs(new), sorted((cost, int(ids[to])) for cost, to in _pairs(lists[row])))


def check_leaves(kernels: Mirror, rng: Rng, dtype: str) -> None:
    width, k = one_of(rng, 8, 24, 128), one_of(rng, 1, 4, 20)
    points, batches = whole_points(kernels, rng, _NODES, dtype)[1], []
    exact, by_buckets = (kernels.empty_lists(_NODES, width) for _ in range(2))
    for count in (9, 1, 14):
        sizes = rng.integers(1, _NODES, count)
        members = np.concatenate([rng.choice(_NODES, size, replace=False) for size in sizes])
        batches.append(leaves := Groups.of_sizes(members.astype(np.int32), sizes))
        edges = kernels.nearest(points, leaves, points, leaves, _NODES)
        kept = _first_in_each_bucket(edges, leaves, k + 1, leaf_buckets(k))
        kernels.add_edges(exact, leaves.members, edges[:, : k + 1].contiguous(np))
        kernels.add_edges(by_buckets, leaves.members, kept)
    found = kernels.nearest_in_leaves(points, tuple(batches), k, width)
    if not np.array_equal(found.packed, exact.packed):
        assert_equal(found.packed, by_buckets.packed)


def _first_in_each_bucket(edges: Edges, leaves: Groups, count: int, buckets: int) -> Edges:
    """Of each member's edges to its whole leaf."""
    kept = np.full((len(edges), count), NO_EDGE)
    for start, stop in zip(leaves.starts, leaves.stops, strict=True):
        bucket_of = np.empty(_NODES, int)
        bucket_of[leaves.members[start:stop]] = np.arange(stop - start) % buckets
        for member in range(start, stop):
            own = edges[member, : stop - start]
            firsts = np.sort(np.unique(bucket_of[own.ids], return_index=True)[1])[:count]
            kept[member, : len(firsts)] = own.packed[firsts]
    return Edges(kept)


def check_reach(kernels: Mirror, rng: Rng, dtype: str) -> None:
    for width, count in (
        (8, one_of(rng, 10, 100)),
        (24, 3000),
    ):  # then many claim each node at once
        _check_reach(kernels, _random_lists(kernels, rng, width, count)[0])


def _check_reach(kernels: Mirror, lists: Edges) -> None:
    lists.clear(np.s_[:40])
    lists[:40, :1] = Edges.pinned(np.arange(1, 41))  # a long chain comes first
    parents, expected = np.full(_NODES, UNREACHED, np.int32), {0}
    parents[0] = 0
    kernels.reach(lists, np.zeros(1, np.int32), parents)
    for _ in range(_NODES):
        expected |= {to for _, to in _pairs(lists[sorted(expected)])}
    assert_equal(np.flatnonzero(parents != UNREACHED).tolist(), sorted(expected))
    ancestors = np.array(sorted(expected))
    require([n in lists.ids[parents[n]] for n in ancestors[1:]], "a parent has the edge")
    for _ in range(_NODES):
        ancestors = parents[ancestors]
    require(ancestors == 0, "the parents form a tree")


def _random_graph(rng: Rng, degree: int) -> Host:
    ends = (np.argsort(rng.random((_NODES, _NODES - 1)))[:, :degree] + 1 + np.c_[:_NODES]) % _NODES
    return np.where(
        np.arange(degree) < rng.integers(degree + 1, size=(_NODES, 1)), ends, -1
    ).astype(np.int32)


def check_greedy_search(kernels: Mirror, rng: Rng, dtype: str) -> None:
    values, points = whole_points(kernels, rng, _NODES, dtype)
    graph = _random_graph(rng, one_of(rng, 5, 40))
    expanded, kept = one_of(rng, 0, 3, 40, 40), one_of(rng, 40, 50, 800)
    weights = rng.integers(1, 3, (_NODES, 2)).astype(np.float32) if rng.random() < 0.5 else None
    rows, costs = rng.integers(_NODES, size=9, dtype=np.int32), squared(values, values)
    costs = costs if weights is None else costs * weights[:, 0] + weights[:, 1]
    seeds = rng.integers(-1, _NODES, (9, one_of(rng, 1, 35)), dtype=np.int32)
    costs, patience = costs.astype(np.float32), one_of(rng, 1, 2, ENDLESS)
    found = kernels.greedy_search(points, graph, rows, seeds, expanded, kept, weights, patience)
    for row, met, result in zip(rows, seeds, found, strict=True):
        beam, done, idle = list[tuple[float, int]](), set[int](), 0
        while met is not None and idle < patience:
            candidates = ((float(costs[row, to]), to) for to in met[met >= 0].tolist())
            before, beam = beam, sorted({*beam, *candidates})[:kept]
            idle = idle + 1 if beam == before and len(beam) == kept else 0
            waiting = [to for _, to in beam[:expanded] if to not in done]
            met = graph[waiting[:BEAM_WIDTH]].ravel() if waiting else None
            done.update(waiting[:BEAM_WIDTH])
        assert_equal(_pairs(result), [(cost, to) for cost, to in beam if to != row])


def check_detours(kernels: Mirror, rng: Rng, dtype: str) -> None:
    graph = _random_graph(rng, one_of(rng, 1, 7, 40))
    for own, counts in zip(graph, kernels.count_detours(graph), strict=True):
        ends = own[own >= 0]
        assert_equal(
            counts[: len(ends)], [(graph[ends[:at]] == end).sum() for at, end in enumerate(ends)]
        )


def check_prune(kernels: Mirror, rng: Rng, dtype: str) -> None:
    values, points = whole_points(kernels, rng, _NODES, dtype)
    degree, alpha = one_of(rng, 1, 8, 40), one_of(rng, 1.0, 1.2, 3.0)
    distances, both = squared(values, values).astype(np.float32), []
    for _ in range(2):
        ids = rng.integers(_NODES, size=(_NODES, rng.integers(1, 41)))
        edges = Edges.of_costs(np, np.take_along_axis(distances, ids, axis=1), ids)
        both.append(kernels.empty_lists(_NODES, 40))
        kernels.add_edges(both[-1], np.arange(_NODES, dtype=np.int32), edges)
    union = Edges.union(np, *both)
    kernels.prune(points, *both, degree, alpha)
    for node, pruned in enumerate(both[0]):
        candidates = [to for _, to in sorted(set(_pairs(union[node])))]
        expected = _plain_prune(node, candidates, distances, degree, alpha)
        assert_equal([to for _, to in _pairs(pruned)], expected)
        require(~pruned[:-1].is_worse_than(pruned[1:]), "a pruned list is sorted")


def _plain_prune(
    node: int, candidates: list[int], distances: Host, degree: int, alpha: float
) -> list[int]:
    """First with no slack, then with alpha's. Only nearer candidates can occlude one."""
    kept: list[int] = []
    for slack in np.array([1, alpha], np.float32):
        for at, row in enumerate(candidates):
            gap = distances[row, [other for other in candidates[:at] if other in kept]]
            occluded = ((slack * gap < distances[node, row]) | (gap == 0)).any()
            if len(kept) < degree and row not in kept and not occluded:
                kept.append(row)
    return kept
