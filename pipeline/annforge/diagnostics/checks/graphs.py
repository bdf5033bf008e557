"""Edge lists, RobustPrune and the breadth-first walk."""

from __future__ import annotations

import numpy as np
from numpy.testing import assert_equal

from ...kernels.arrays import BEAM_WIDTH, ENDLESS, NO_KEY, UNREACHED, Host, key_ids
from ..mirror import Mirror
from .cases import Rng, one_of, require, squared, whole_points

_NODES, _ID = 90, 2**32 - 1


def _held(keys: Host) -> list[int]:
    return keys[keys != NO_KEY].tolist()


def _random_lists(kernels: Mirror, rng: Rng, width: int, offers: int) -> tuple[Host, Host, Host]:
    sources = rng.integers(_NODES, size=offers, dtype=np.int32)
    shape = offers, one_of(rng, 1, 3, 35)
    keys = (rng.integers(1, 20, shape) << 32 | rng.integers(_NODES, size=shape)).astype(np.uint64)
    keys[rng.random(shape) < 0.1] = NO_KEY
    lists = kernels.empty_lists(_NODES, width)
    kernels.add_edges(lists, sources, keys)
    return lists, sources, keys


def check_edge_lists(kernels: Mirror, rng: Rng, dtype: str) -> None:
    width, reverse_width = one_of(rng, 8, 24, 64), one_of(rng, 8, 40)
    lists, sources, keys = _random_lists(kernels, rng, width, 900)
    for node, row in enumerate(lists):
        least = {key & _ID: key for key in sorted(_held(keys[sources == node]), reverse=True)}
        least.pop(node, None)
        assert_equal(_held(row), sorted(least.values())[:width])

    flipped = [(key & _ID, key & ~_ID | n) for n, row in enumerate(lists) for key in _held(row)]
    for node, row in enumerate(kernels.reverse_edges(lists, reverse_width)):
        assert_equal(_held(row), sorted(key for to, key in flipped if to == node)[:reverse_width])

    ids, rows = (rng.integers(most, size=_NODES, dtype=np.int32) for most in (2**31, _NODES))
    for row, new in zip(rows, kernels.renumber(lists, rows, ids), strict=True):
        assert_equal(_held(new), sorted(k & ~_ID | int(ids[k & _ID]) for k in _held(lists[row])))


def check_collected_edges(kernels: Mirror, rng: Rng, dtype: str) -> None:
    width, per_offer = one_of(rng, 8, 24, 128), one_of(rng, 1, 4, 35)
    costs, offers = rng.integers(1, 20, (_NODES, _NODES)), []
    expected = kernels.empty_lists(_NODES, width)
    for count in (300, 1, 500):
        sources = rng.integers(_NODES, size=count, dtype=np.int32)
        ids = np.argsort(rng.random((count, _NODES)))[:, :per_offer]
        keys = (costs[sources[:, None], ids] << 32 | ids).astype(np.uint64, order="C")
        keys[rng.random(keys.shape) < 0.1] = NO_KEY
        kernels.add_edges(expected, sources, keys)
        offers.append((sources, keys))
    assert_equal(kernels.collect_edges(_NODES, width, tuple(offers)), expected)


def check_reach(kernels: Mirror, rng: Rng, dtype: str) -> None:
    lists = _random_lists(kernels, rng, 8, one_of(rng, 10, 100))[0]
    lists[:40] = NO_KEY
    lists[:40, 0] = np.arange(1, 41)  # a long chain comes first
    parents, expected = np.full(_NODES, UNREACHED, np.int32), {0}
    parents[0] = 0
    kernels.reach(lists, np.zeros(1, np.int32), parents)
    for _ in range(_NODES):
        expected |= {key & _ID for node in expected for key in _held(lists[node])}
    assert_equal(np.flatnonzero(parents != UNREACHED).tolist(), sorted(expected))
    ancestors = np.array(sorted(expected))
    require([n in key_ids(lists[parents[n]]) for n in ancestors[1:]], "a parent has the edge")
    for _ in range(_NODES):
        ancestors = parents[ancestors]
    require(ancestors == 0, "the parents form a tree")


def _random_graph(rng: Rng, degree: int) -> Host:
    ends = (np.argsort(rng.random((_NODES, _NODES - 1)))[:, :degree] + 1 + np.c_[:_NODES]) % _NODES
    return np.where(
        np.arange(degree) < rng.integers(degree + 1, size=(_NODES, 1)), ends, -1
    ).astype(np.int32)


def check_walk(kernels: Mirror, rng: Rng, dtype: str) -> None:
    values, points = whole_points(kernels, rng, _NODES, dtype)
    graph = _random_graph(rng, one_of(rng, 5, 40))
    expanded, kept = one_of(rng, 0, 3, 40, 40), one_of(rng, 40, 50, 800)
    weights = rng.integers(1, 3, (_NODES, 2)).astype(np.float32) if rng.random() < 0.5 else None
    rows, costs = rng.integers(_NODES, size=9, dtype=np.int32), squared(values, values)
    costs = costs if weights is None else costs * weights[:, 0] + weights[:, 1]
    seeds = rng.integers(-1, _NODES, (9, one_of(rng, 1, 35)), dtype=np.int32)
    keys = costs.astype(np.float32).view(np.uint32).astype(np.int64) << 32 | np.arange(_NODES)
    patience = one_of(rng, 1, 2, ENDLESS)
    found = kernels.walk(points, graph, rows, seeds, expanded, kept, weights, patience)
    for row, offered, result in zip(rows, seeds, found, strict=True):
        beam, done, idle = list[int](), set[int](), 0
        while offered is not None and idle < patience:
            before, beam = beam, sorted({*beam, *keys[row, offered[offered >= 0]].tolist()})[:kept]
            idle = idle + 1 if beam == before and len(beam) == kept else 0
            waiting = [key & _ID for key in beam[:expanded] if key & _ID not in done]
            offered = graph[waiting[:BEAM_WIDTH]].ravel() if waiting else None
            done.update(waiting[:BEAM_WIDTH])
        assert_equal(_held(result), [key for key in beam if key & _ID != row])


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
        costs = np.take_along_axis(distances, ids, axis=1).view(np.uint32).astype(np.uint64)
        both.append(kernels.empty_lists(_NODES, 40))
        nodes = np.arange(_NODES, dtype=np.int32)
        kernels.add_edges(both[-1], nodes, costs << 32 | ids.astype(np.uint64))
    offered = [[key & _ID for key in sorted(set(_held(row)))] for row in np.hstack(both)]
    kernels.prune(points, *both, degree, alpha)
    for node, keys in enumerate(both[0]):
        expected = _plain_prune(node, offered[node], distances, degree, alpha)
        assert_equal([key & _ID for key in _held(keys)], expected)
        require(keys[:-1] <= keys[1:], "a pruned list is sorted")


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
