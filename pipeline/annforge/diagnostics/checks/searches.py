"""Nearest targets within groups, exact search, and beam search."""

from __future__ import annotations

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ...kernels.arrays import NO_ID, Groups, Host, Metric, RowLists, TopK
from ..mirror import Mirror
from .cases import DIMS, Rng, bitset, costs_of, one_of, require, squared, vectors, whole_points


def check_nearest(kernels: Mirror, rng: Rng, dtype: str) -> None:
    most = one_of(rng, 1, 36, 79, 127)  # with 1 most distances tie; between, some rows are short
    values, points = whole_points(kernels, rng, 2200, dtype, most)
    sizes = rng.permuted([[0, 1, 2, 31, 33, 100], [0, 1, 2, 31, 33, 100]], axis=1)
    sizes = np.column_stack([sizes, [1100, 40], [40, 2100]])
    asking, among = (
        Groups.of_sizes(np.concatenate([rng.permutation(2200)[:n] for n in s]).astype("i4"), s)
        for s in sizes
    )
    counts, factors = rng.integers([1, 9], [9, 41]), rng.uniform(0.5, 2, (2200, 2)).astype("f4")
    others = one_of(rng, among, asking.first(120)), asking
    for k, groups in zip(rng.permutation(counts), others, strict=True):
        weights: Host | None = factors if groups is not asking and rng.random() < 0.5 else None
        edges = kernels.nearest(points, asking, points, groups, int(k), weights)
        for start, stop, first, last in zip(*asking[1:], *groups[1:], strict=True):
            costs, slack = squared(values[asking.members[start:stop]], values), 0.0
            if weights is not None:
                costs, slack = costs * weights[:, 0] + weights[:, 1], 1e-6 * points.dim * most**2
            targets, found = groups.members[first:last], edges[start:stop, : last - first]
            require(edges[start:stop, last - first :].is_empty(), "spare slots are empty")
            require(np.isin(found.ids, targets), "neighbours come from the group")
            require(np.diff(np.sort(found.ids), axis=1) > 0, "no neighbour repeats")
            least = np.sort(costs[:, targets], axis=1)[:, :k]
            assert_allclose(np.take_along_axis(costs, found.ids, 1), least, 2**-12, slack)
            assert_allclose(found.costs, least, 2**-12, slack)


def check_exact_search(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, k, inner_product = one_of(rng, *DIMS), one_of(rng, 1, 10, 40), one_of(rng, True, False)
    offset = one_of(rng, 3, 1e4 if dtype == "float32" else 120)
    rows = (rng.integers(-3, 4, (rng.integers(1, 700), dim)) + offset).astype(dtype)
    queries = (rng.integers(-3, 4, (rng.integers(1, 70), dim)) + offset).astype(np.float32)
    best, cut = TopK.empty(np, len(queries), k), len(rows) // 2
    kernels.exact_search(queries, rows[cut:], 2**40 + cut, inner_product, best)
    kernels.exact_search(queries, rows[:cut], 2**40 + np.arange(cut), inner_product, best)
    costs = costs_of(queries, rows, inner_product)
    order = costs.argsort(axis=1, kind="stable")[:, :k]
    assert_array_equal(best.ids[:, : len(rows)], 2**40 + order)
    assert_array_equal(best.costs[:, : len(rows)], np.take_along_axis(costs, order, axis=1))
    assert_array_equal(best.ids[:, len(rows) :], -1)

    again = TopK.empty(np, len(queries), k)
    candidates = rng.permuted(np.hstack([best.ids, best.ids, best.ids + len(rows)]), axis=1)
    kernels.rerank(queries, rows, 2**40, candidates, inner_product, again)
    assert_array_equal(again.ids, best.ids)


def check_scan_rows(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, sizes = one_of(rng, *DIMS), rng.permutation([0, 1, 33, 130, 300])
    count, labels, k = sizes.sum(), np.repeat(np.arange(5), sizes), one_of(rng, 1, 10, 40)
    values, ids = (rng.integers(7, size=(count, dim)) + 100).astype(dtype), rng.permutation(count)
    lists, rows = RowLists(np.append(0, np.cumsum(sizes)), ids, values), values.astype(float)
    if one_of(rng, True, False):
        origins, scales = rng.integers(-3, 4, (5, dim)) - 100.0, rng.integers(1, 5, dim) / 2
        lists = RowLists(*lists[:3], origins.astype(np.float32), scales.astype(np.float32))
        rows = origins[labels] + scales * rows
    queries = (rows[rng.integers(count, size=9)] + rng.integers(-2, 3, (9, dim))).astype("f4")
    probes = rng.permuted(np.tile(np.arange(5), (9, 1)), axis=1)[:, :3].copy()
    for metric in (Metric(), Metric(True), Metric(power=one_of(rng, 1, 3))):
        mask, best = rng.random(count) < one_of(rng, 0.05, 0.7, 1), TopK.empty(np, 9, k)
        kernels.scan_rows(
            lists, queries, probes, metric, best, None if mask.all() else bitset(mask)
        )
        costs = (np.abs(queries[:, None] - rows) ** metric.power).sum(axis=2)
        costs = costs_of(queries, rows, True) if metric.inner_product else costs
        costs[~(probes[:, :, None] == labels).any(axis=1) | ~mask[ids]] = np.inf
        costs = costs[:, ids.argsort()]
        assert_allclose(best.costs, np.sort(costs, axis=1)[:, :k], 1e-12)
        if metric.power != 3:  # a GPU's pow is not exact, so ties may part
            order = costs.argsort(axis=1, kind="stable")[:, :k]
            assert_array_equal(best.ids, np.where(np.isinf(best.costs), -1, order))


def check_beam_search(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, inner_product = one_of(rng, 12, 33), one_of(rng, True, False)
    rows, queries = vectors(rng, 300, dim, dtype), vectors(rng, 6, dim, dtype).astype(np.float32)
    graph = rng.integers(300, size=(300, one_of(rng, 6, 40)), dtype=np.uint32)
    graph[::3, 4:] = NO_ID
    for width in (3, one_of(rng, 20, 70, 800)):
        best, mask = TopK.empty(np, len(queries), 3), rng.random(300) < one_of(rng, 0.4, 1)
        allowed = None if mask.all() else bitset(mask)
        every = costs_of(queries, rows, inner_product)
        absent = one_of(rng, None, 8 + every[:, 8:].argmin(axis=1))
        kernels.beam_search(queries, rows, graph, 7, width, inner_product, best, allowed, absent)
        for query, (costs, found) in enumerate(zip(every, best.ids, strict=True)):
            unvisited = {int(NO_ID), None if absent is None else int(absent[query])}
            beam, expanded = [7], set()
            while waiting := [node for node in beam if node not in expanded]:
                expanded.add(waiting[0])
                seen = {*beam, *graph[waiting[0]].tolist()} - unvisited
                beam = sorted(seen, key=costs.tolist().__getitem__)[:width]
            assert_array_equal(costs[found[found >= 0]], costs[beam][mask[beam]][:3])


def check_beam_walk(kernels: Mirror, rng: Rng, dtype: str) -> None:
    inner_product, per_step, width = (
        one_of(rng, True, False),
        one_of(rng, 1, 2, 5),
        one_of(rng, 3, 40),
    )
    rows, queries = vectors(rng, 300, 33, dtype), vectors(rng, 6, 33, dtype).astype(np.float32)
    graph = rng.integers(300, size=(300, one_of(rng, 6, 40)), dtype=np.uint32)
    graph[::3, 4:] = NO_ID
    every, entries = costs_of(queries, rows, inner_product), rng.integers(8, size=6)
    absent = 8 + every[:, 8:].argmin(axis=1)
    walk = kernels.beam_walk(queries, rows, graph, entries, width, per_step, inner_product, absent)
    for costs, entry, own, found, went in zip(every, entries, absent, *walk, strict=True):
        beam, expanded = [int(entry)], list[int]()
        while waiting := [node for node in beam if node not in expanded][:per_step]:
            expanded += waiting
            seen = {*beam, *graph[waiting].ravel().tolist()} - {int(NO_ID), int(own)}
            beam = sorted(seen, key=costs.tolist().__getitem__)[:width]
        assert_array_equal(costs[found[found >= 0]], costs[beam])
        assert_array_equal(np.sort(costs[went[went >= 0]]), np.sort(costs[expanded[-len(went) :]]))
