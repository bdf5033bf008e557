"""The kernels that treat rows one by one, against plain NumPy."""

import numpy as np
import pytest

from annforge.kernels.arrays import NO_ID, Best, CodeLists, Frame
from tests.support import as_dtype, embeddings

ROWS, QUERIES = embeddings(500, 12, queries=20)
LABELS = np.arange(500, dtype=np.int32) % 7
CENTRES, BOOK, BOUNDS = ROWS[:7].copy(), ROWS[-16:] - ROWS[:16], np.array([0, 2, 5, 8, 12])
SUBSPACE = np.repeat(np.arange(4), np.diff(BOUNDS))


def decoded(codes):
    return BOOK[codes[:, SUBSPACE], np.arange(12)]


def directional_loss(rows, errors, eta):
    along = (errors * rows).sum(axis=1) ** 2 / (rows**2).sum(axis=1)
    return (errors**2).sum(axis=1) + (eta - 1) * along


@pytest.mark.parametrize("dtype", ["float32", "int8", "uint8"])
def test_sums_and_points(kernels, dtype):
    rows, weights = as_dtype(ROWS, dtype), np.linspace(0, 1, 500)
    wide, table = rows.astype(float), CENTRES.astype(float)
    np.testing.assert_allclose(kernels.squared_norms(rows), (wide**2).sum(axis=1))
    np.testing.assert_array_equal(kernels.extent(rows), [wide.min(axis=0), wide.max(axis=0)])
    sums = (np.eye(7)[LABELS].T * weights) @ wide
    np.testing.assert_allclose(kernels.sum_by_label(rows, LABELS, 7, weights), sums)
    dots = (wide * table[LABELS]).sum(axis=1)
    np.testing.assert_allclose(kernels.dot_by_label(rows, LABELS, table), dots)
    points = kernels.points(rows, Frame(np.ones(12), 0.25, quantized=True))
    np.testing.assert_array_equal(
        points.values[:, :12], np.clip(np.rint((wide - 1) * 4), -127, 127)
    )
    np.testing.assert_array_equal(kernels.take(points, LABELS).values, points.values[LABELS])


def test_soar(kernels):
    errors = ROWS[:, None].astype(float) - CENTRES
    first = (errors**2).sum(axis=2).argmin(axis=1).astype(np.int32)
    own = errors[range(500), first]
    direction = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-30)
    losses = (errors**2).sum(axis=2) + 1.5 * (errors * direction[:, None]).sum(axis=2) ** 2
    every = np.tile(np.arange(7, dtype=np.int32), (500, 1))
    np.testing.assert_array_equal(kernels.soar(ROWS, CENTRES, first, every, 1.5), losses.argmin(1))


def test_bfloat16(kernels):
    rows = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    bits, plain = rows.view(np.uint32), kernels.to_bfloat16(rows, np.nan)
    np.testing.assert_array_equal(plain, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16)
    plain_loss, shaped_loss = (
        directional_loss(
            rows,
            rows - (each.astype(np.uint32) << 16).view(np.float32).astype(float),
            11 * 0.64 / 0.36,
        )
        for each in (plain, kernels.to_bfloat16(rows, 0.8))
    )
    assert (shaped_loss <= plain_loss * 1.001).all()
    assert shaped_loss.mean() < 0.8 * plain_loss.mean()
    for useless in (0.01, 1.5):
        np.testing.assert_array_equal(kernels.to_bfloat16(rows, useless), plain)


def test_pq_noise_shaping_lowers_the_directional_loss(kernels):
    plain, shaped = (
        directional_loss(ROWS, ROWS - CENTRES[LABELS] - decoded(codes), 10)
        for codes in (
            kernels.pq_encode(ROWS, CENTRES, LABELS, BOOK, BOUNDS, eta) for eta in (1, 10)
        )
    )
    assert (shaped <= plain * 1.001).all()
    assert shaped.mean() < 0.8 * plain.mean()


def test_pq_sums_and_scan(kernels):
    codes = kernels.pq_encode(ROWS, CENTRES, LABELS, BOOK, BOUNDS)
    sums, counts = kernels.pq_sums(ROWS, codes, BOUNDS, 16)
    one_hot = np.eye(16)[codes]
    np.testing.assert_array_equal(counts, one_hot.sum(axis=0).T)
    np.testing.assert_allclose(sums, np.einsum("ijk,ij->kj", one_hot[:, SUBSPACE], ROWS))

    order, biases = np.argsort(LABELS), kernels.pq_biases(codes, CENTRES, LABELS, BOOK, BOUNDS)
    lists = CodeLists(
        np.append(0, np.cumsum(np.bincount(LABELS))),
        order,
        codes[order],
        biases[order],
        np.full(500, -1, np.int32),
    )
    tables = -2 * np.einsum("qj,kj,js->qsk", QUERIES, BOOK, np.eye(4, dtype="f4")[SUBSPACE])
    probes, best = Best.empty(np, 20, 3), Best.empty(np, 20, 5)
    kernels.exact_search(QUERIES, CENTRES, 0, False, probes)
    kernels.scan_lists(lists, np.ascontiguousarray(tables), probes.ids, probes.costs, best)
    costs = ((QUERIES[:, None] - CENTRES[LABELS] - decoded(codes)) ** 2).sum(axis=2)
    costs[~(probes.ids[:, :, None] == LABELS).any(axis=1)] = np.inf
    np.testing.assert_allclose(best.costs, np.sort(costs, axis=1)[:, :5], atol=1e-4)
    np.testing.assert_allclose(np.take_along_axis(costs, best.ids, axis=1), best.costs, atol=1e-4)


@pytest.mark.parametrize("inner_product", [False, True])
@pytest.mark.parametrize("width", [3, 20])
def test_beam_search(kernels, inner_product, width):
    graph = np.random.default_rng(0).integers(500, size=(500, 6)).astype(np.uint32)
    graph[::3, 4:] = NO_ID
    best, again = Best.empty(np, 20, 3), Best.empty(np, 20, 3)
    kernels.beam_search(QUERIES, ROWS, graph, 7, width, inner_product, best)
    for query, found in zip(QUERIES, best.ids, strict=True):
        costs = -ROWS @ query if inner_product else ((ROWS - query) ** 2).sum(axis=1)
        beam, expanded = [7], set()
        while waiting := [node for node in beam if node not in expanded]:
            expanded.add(waiting[0])
            beam = sorted({*beam, *graph[waiting[0]].tolist()} - {NO_ID}, key=costs.__getitem__)[
                :width
            ]
        assert list(found) == beam[:3]
    kernels.rerank(QUERIES, ROWS, 0, best.ids[:, ::-1].copy(), inner_product, again)
    np.testing.assert_array_equal(again.ids, best.ids)
