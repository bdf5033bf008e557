"""The distance kernels against plain NumPy. test_vector_paths.py repeats these on other paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from annforge.kernels.arrays import NO_KEY, Best, Frame, Groups, key_costs, key_ids

seeds, dims = st.integers(0, 2**32), st.sampled_from([1, 3, 16, 33, 64, 130])


def whole_points(kernels, rng, rows, dim, quantized, most=127):
    values = rng.integers(-most, most + 1, (rows, dim)).astype(np.float32)
    return values.astype(float), kernels.points(values, Frame(np.zeros(dim), 1.0, quantized))


def squared(a, b):
    return (a**2).sum(axis=1)[:, None] - 2 * a @ b.T + (b**2).sum(axis=1)


@pytest.mark.parametrize("quantized", [True, False])
@given(seeds, dims, st.integers(1, 9), st.booleans(), st.sampled_from([1, 127]))
def test_nearest_within_ragged_groups(kernels, quantized, seed, dim, k, weighted, most):
    rng = np.random.default_rng(seed)
    values, points = whole_points(kernels, rng, 1500, dim, quantized, most)
    sizes = rng.choice([0, 1, 2, 31, 33, 100, 1100], (2, 4))
    asking, among = (
        Groups.of_sizes(np.concatenate([rng.permutation(1500)[:n] for n in s]).astype("i4"), s)
        for s in sizes
    )
    weights = rng.uniform(0.5, 2, (1500, 2)).astype(np.float32) if weighted else None
    keys = kernels.nearest(points, asking, points, among, k, weights)
    for start, stop, first, last in zip(*asking[1:], *among[1:], strict=True):
        costs = squared(values[asking.members[start:stop]], values)
        costs = costs * weights[:, 0] + weights[:, 1] if weighted else costs
        targets, found = among.members[first:last], keys[start:stop, : last - first]
        assert (keys[start:stop, last - first :] == NO_KEY).all()
        assert np.isin(key_ids(found), targets).all()
        assert (np.diff(np.sort(key_ids(found)), axis=1) > 0).all()
        least, slack = np.sort(costs[:, targets], axis=1)[:, :k], 1e-6 * dim * most**2 * weighted
        picked = np.take_along_axis(costs, key_ids(found), axis=1)
        np.testing.assert_allclose(picked, least, rtol=2**-12, atol=slack)
        np.testing.assert_allclose(key_costs(found), least, rtol=2**-12, atol=slack)


def plain_prune(candidates, distances, degree, alpha):
    """RobustPrune: first with no slack, then with alpha's. Candidates are (cost, id), in order."""
    kept = []
    for slack in (1, alpha):
        for cost, row in candidates:
            gaps = [
                distances[row, other] for earlier, other in kept if (earlier, other) < (cost, row)
            ]
            gap = np.float32(min(gaps, default=1e30))
            occluded = np.float32(slack) * gap < cost or gap == 0
            if len(kept) < degree and (cost, row) not in kept and not occluded:
                kept.append((cost, row))
    return [row for _, row in kept]


@pytest.mark.parametrize("quantized", [True, False])
@given(seeds, dims, st.sampled_from([1, 8, 40]), st.sampled_from([1.0, 1.2, 3.0]))
def test_prune(kernels, quantized, seed, dim, degree, alpha):
    rng = np.random.default_rng(seed)
    values, points = whole_points(kernels, rng, 90, dim, quantized)
    distances, both, offered = squared(values, values), [], [set() for _ in values]
    for _ in range(2):
        ids = rng.integers(90, size=(90, rng.integers(1, 41)))
        costs = np.take_along_axis(distances, ids, axis=1).astype(np.float32)
        both.append(kernels.empty_lists(90, 40))
        keys = costs.view(np.uint32).astype(np.uint64) << 32 | ids.astype(np.uint64)
        kernels.add_edges(both[-1], np.arange(90, dtype=np.int32), keys)
        for node, pairs in enumerate(offered):
            pairs.update((c, i) for c, i in zip(costs[node], ids[node], strict=True) if i != node)
    kernels.prune(points, *both, degree, alpha)
    for keys, pairs in zip(both[0], offered, strict=True):
        assert list(key_ids(keys)[keys != NO_KEY]) == plain_prune(
            sorted(pairs), distances, degree, alpha
        )
        assert (keys[:-1] <= keys[1:]).all()


@given(seeds, dims, st.integers(1, 40), st.booleans(), st.sampled_from([0, 1e4]))
def test_exact_search_over_blocks(kernels, seed, dim, k, inner_product, offset):
    rng = np.random.default_rng(seed)
    rows, queries = (
        (rng.integers(-3, 4, (n, dim)) + offset).astype(np.float32)
        for n in (rng.integers(1, 700), rng.integers(1, 70))
    )
    best, cut = Best.empty(np, len(queries), k), len(rows) // 2
    kernels.exact_search(queries, rows[cut:], 2**40 + cut, inner_product, best)
    kernels.exact_search(queries, rows[:cut], 2**40, inner_product, best)
    a, b = queries.astype(float), rows.astype(float)
    costs = -a @ b.T if inner_product else squared(a, b)
    order = costs.argsort(axis=1, kind="stable")[:, :k]
    assert (best.ids[:, : len(rows)] == 2**40 + order).all()
    assert (best.costs[:, : len(rows)] == np.take_along_axis(costs, order, axis=1)).all()
    assert (best.ids[:, len(rows) :] == -1).all()


@given(seeds, st.sampled_from([(1, 1), (7, 3), (32, 16), (40, 5)]), st.sampled_from([16, 256]))
def test_pq_encode_takes_the_nearest_codeword(kernels, seed, shape, codewords):
    rng, (dim, subspaces) = np.random.default_rng(seed), shape
    rows, centres, book = (rng.normal(size=(n, dim)).astype("f4") for n in (77, 3, codewords))
    labels, bounds = (
        rng.integers(3, size=77, dtype=np.int32),
        dim * np.arange(subspaces + 1) // subspaces,
    )
    codes = kernels.pq_encode(rows, centres, labels, book, bounds)
    for s in range(subspaces):
        columns = slice(bounds[s], bounds[s + 1])
        costs = squared(
            (rows - centres[labels])[:, columns].astype(float), book[:, columns].astype(float)
        )
        np.testing.assert_allclose(costs[range(77), codes[:, s]], costs.min(axis=1), 2**-12, 1e-5)
