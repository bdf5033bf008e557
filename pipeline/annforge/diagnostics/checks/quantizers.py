"""Scalar quantization, product quantization and its scan, SOAR, and bfloat16."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ...kernels.arrays import AdcTable, CodeLists, Host, TopK
from ..mirror import Mirror
from .cases import Rng, bitset, costs_of, one_of, require, squared, vectors


class _Quantizer(NamedTuple):
    """In the order of `pq_encode`'s arguments."""

    rows: Host
    centroids: Host
    labels: Host
    codebook: Host
    bounds: Host

    @classmethod
    def draw(cls, rng: Rng, dtype: str, count: int, *shapes: tuple[int, int]) -> _Quantizer:
        (dim, subspaces), words = one_of(rng, *shapes), one_of(rng, 16, 256)
        rows, centroids = vectors(rng, count, dim, dtype), vectors(rng, 7, dim, dtype).astype("f4")
        codebook = (rng.normal(size=(words, dim)) * rows.std()).astype(np.float32)
        labels = squared(rows, centroids).argmin(axis=1).astype(np.int32)
        return cls(rows, centroids, labels, codebook, dim * np.arange(subspaces + 1) // subspaces)

    @property
    def subspace_of(self) -> Host:
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def decoded(self, codes: Host) -> Host:
        words = self.codebook[codes[:, self.subspace_of], np.arange(self.rows.shape[1])]
        return self.centroids[self.labels] + words.astype(float)


def _directional_loss(rows: Host, rounded: Host, eta: float) -> Host:
    rows, errors = rows.astype(float), rows - rounded.astype(float)
    along = (errors * rows).sum(axis=1) ** 2 / (rows**2).sum(axis=1)
    return (errors**2).sum(axis=1) + (eta - 1) * along


def check_pq_encode(kernels: Mirror, rng: Rng, dtype: str) -> None:
    case = _Quantizer.draw(rng, dtype, one_of(rng, 77, 1100), (1, 1), (7, 3), (32, 16), (40, 5))
    codes, words = kernels.pq_encode(*case), len(case.codebook)
    residuals, slack = case.rows - case.centroids[case.labels], 1e-5 * case.rows.var()
    for s in range(codes.shape[1]):
        costs = squared(*(side[:, case.subspace_of == s] for side in (residuals, case.codebook)))
        assert_allclose(costs[range(len(codes)), codes[:, s]], costs.min(axis=1), 2**-12, slack)

    tiny = (np.float32(side) * np.float32(2**-80) for side in (case.rows, case.centroids))
    scaled = case.codebook * np.float32(2**-80)
    assert_array_equal(kernels.pq_encode(*tiny, case.labels, scaled, case.bounds), codes)

    sums, counts = kernels.pq_sums(case.rows, codes, case.bounds, words)
    for column, s in enumerate(case.subspace_of):
        assert_array_equal(counts[:, s], np.bincount(codes[:, s], minlength=words))
        expected = np.bincount(codes[:, s], case.rows[:, column], words)
        assert_allclose(sums[:, column], expected, atol=1e-9)


def check_pq_seeds(kernels: Mirror, rng: Rng, dtype: str) -> None:
    case = _Quantizer.draw(rng, dtype, one_of(rng, 5, 77), (1, 1), (7, 3), (40, 1), (12, 6))
    draws = rng.uniform(0.01, 1, (16, len(case.rows))).astype(np.float32)
    words = kernels.pq_seeds(case.rows, case.bounds, draws)
    for s in range(len(case.bounds) - 1):
        rows, own = (side[:, case.subspace_of == s] for side in (case.rows, words))
        gaps = ((own[:, None].astype(float) - rows) ** 2).sum(axis=2)
        scores = draws * np.vstack([np.ones(len(rows)), np.minimum.accumulate(gaps[:-1])])
        assert_allclose(np.where(gaps == 0, scores, -1).max(axis=1), scores.max(axis=1), 1e-5)


def check_pq_noise_shaping(kernels: Mirror, rng: Rng, dtype: str) -> None:
    case = _Quantizer.draw(rng, dtype, 300, (12, 4), (40, 13))
    plain, shaped = (
        _directional_loss(case.rows, case.decoded(kernels.pq_encode(*case, eta)), 30)
        for eta in (1, 30)
    )
    require(shaped <= plain * 1.001, "shaping raises no row's loss")
    require(shaped.mean() < 0.8 * plain.mean(), "shaping lowers the loss")


def check_sq_encode(kernels: Mirror, rng: Rng, dtype: str) -> None:
    rows, centroids, labels, *_ = _Quantizer.draw(rng, dtype, 150, (1, 1), (13, 1), (70, 1))
    scales = (rng.uniform(0.002, 0.02, rows.shape[1]) * rows.std()).astype(np.float32)
    expected = np.clip((rows.astype(float) - centroids[labels]) / scales, 0, 255)
    assert_allclose(kernels.sq_encode(rows, centroids, labels, scales), expected, atol=0.501)


def check_scan_lists(kernels: Mirror, rng: Rng, dtype: str) -> None:
    case = _Quantizer.draw(rng, dtype, 1200, (12, 4), (60, 60))
    codes, order = kernels.pq_encode(*case), np.argsort(case.labels)
    offsets = np.append(0, np.cumsum(np.bincount(case.labels, minlength=7)))
    primaries = np.where(rng.random(1200) < 0.3, (case.labels + 1) % 7, -1).astype(np.int32)
    biases, mask = kernels.pq_biases(codes, *case[1:]), rng.random(1200) < 0.5
    queries = vectors(rng, 5, case.rows.shape[1], dtype).astype(np.float32)
    for table_dtype, precision in (("float32", 1e-5), ("float16", 1e-3), ("uint8", 2e-2)):
        inner_product, half_sums, filtered, own_books = (bool(x) for x in rng.random(4) < 0.4)
        words, decoded = case.codebook.T[None], case.decoded(codes)
        if own_books:
            words = rng.permutation(np.tile(words[:, : case.bounds[1]], (7, 1, 1)), axis=2)
            words *= rng.uniform(0.5, 1, (7, 1, 1)).astype(np.float32)
            decoded = words[case.labels[:, None], :, codes].reshape(1200, -1).astype(float)
            decoded += case.centroids[case.labels]
        biased = not inner_product and not own_books and rng.random() < 0.5
        lists = CodeLists(offsets, order, codes[order], biases[order] if biased else None)
        lists = lists._replace(primaries=one_of(rng, None, primaries[order]))
        adc = AdcTable(words, case.centroids, inner_product, table_dtype, half_sums)
        probes, best = TopK.empty(np, 5, 5), TopK.empty(np, 5, one_of(rng, 5, 40))
        kernels.exact_search(queries, case.centroids, 0, inner_product, probes)
        kernels.scan_lists(lists, adc, queries, probes, best, bitset(mask) if filtered else None)

        costs, probed = costs_of(queries, decoded, inner_product), probes.ids[:, :, None]
        scale = np.abs(costs).max() + (queries**2).sum(axis=1).max()
        slack = (precision + 4e-3 * half_sums) * scale
        costs[~(probed == case.labels).any(axis=1) | (filtered & ~mask)] = np.inf
        if lists.primaries is not None:
            costs[(probed == primaries).any(axis=1)] = np.inf
        assert_allclose(best.costs, np.sort(costs, axis=1)[:, : best.ids.shape[1]], atol=slack)
        found = np.where(best.ids < 0, np.inf, np.take_along_axis(costs, best.ids, axis=1))
        assert_allclose(found, best.costs, atol=slack)


def check_scann_tables(kernels: Mirror, rng: Rng, dtype: str) -> None:
    """Interleaved codes, plain ones, and tables that are rounded as ScaNN rounds them."""
    subspaces, words, count = one_of(rng, 1, 7, 32, 300), one_of(rng, 16, 16, 256), 700
    codebook = vectors(rng, words, 2 * subspaces, dtype).astype(np.float32)
    queries = vectors(rng, 5, 2 * subspaces, dtype).astype(np.float32)
    codes = rng.integers(words, size=(count, subspaces), dtype=np.uint8)
    offsets, mask = np.array([0, 5, 5, 130, 400, count]), rng.random(count) < one_of(rng, 0.5, 1)
    labels, ids = np.repeat(np.arange(5), np.diff(offsets)), rng.permutation(count)
    probed = rng.permuted(np.tile(np.arange(5), (5, 1)), axis=1)[:, :4].copy()
    interleaved = kernels.interleave_codes(codes) if words == 16 else None
    for plain, levels in ((True, 127), (False, 127), (False, 0)):
        pairs = queries[:, None].astype(float), codebook
        tables = (np.subtract(*pairs) ** 2 if plain else -np.multiply(*pairs)).reshape(
            5, words, -1, 2
        )
        tables = tables.sum(axis=3)
        step = np.abs(tables).max(axis=(1, 2), keepdims=True) / 127
        tables = np.rint(tables / step) * step if levels else tables
        biases = None if levels else (20 * step.mean() * rng.random(count)).astype(np.float32)
        probes = TopK(20 * step.mean() * rng.random((5, 4)), probed)
        lists = CodeLists(offsets, ids, codes, biases, interleaved=interleaved)
        adc = AdcTable(codebook.T[None].copy(), 0 * queries, not plain, plain=plain, levels=levels)
        best = TopK.empty(np, 5, one_of(rng, 1, 10, 600))
        kernels.scan_lists(lists, adc, queries, probes, best, None if mask.all() else bitset(mask))

        costs = tables[:, codes, np.arange(subspaces)].sum(axis=2) + (
            0 if biases is None else biases
        )
        bases = np.where(probed[:, :, None] == labels, probes.costs[:, :, None], np.inf).min(axis=1)
        costs = np.where(mask[ids], costs + bases, np.inf)[:, ids.argsort()]
        slack = (2.1 if levels else 0.01) * step.max()  # a half may be rounded either way
        assert_allclose(best.costs, np.sort(costs, axis=1)[:, : best.ids.shape[1]], atol=slack)
        found = np.where(best.ids < 0, np.inf, np.take_along_axis(costs, best.ids, axis=1))
        assert_allclose(found, best.costs, atol=slack)
        if levels:
            own = np.take_along_axis(bases[:, ids.argsort()], best.ids, 1)
            steps = (best.costs - np.where(best.ids < 0, 0, own)) / step[:, 0]
            steps = steps[best.ids >= 0]
            assert_allclose(steps, np.rint(steps), atol=0.1)


def check_soar(kernels: Mirror, rng: Rng, dtype: str) -> None:
    rows, centroids, first, *_ = _Quantizer.draw(rng, dtype, 200, (3, 1), (12, 1), (70, 1))
    centroids[first[0]] = rows[0]  # a residual with no direction
    errors = rows[:, None].astype(float) - centroids
    own = errors[range(200), first]
    direction = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-30)
    losses = (errors**2).sum(axis=2) + 1.5 * (errors * direction[:, None]).sum(axis=2) ** 2
    every = np.tile(np.arange(-1, 7, dtype=np.int32), (200, 1))
    second = kernels.soar(rows, centroids, first, every, 1.5)
    assert_allclose(losses[range(200), second], losses.min(axis=1), 1e-5)


def check_bfloat16(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim = one_of(rng, 12, 70)
    rows = vectors(rng, 100, dim, dtype).astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    bits, plain = rows.view(np.uint32), kernels.to_bfloat16(rows, np.nan)
    assert_array_equal(plain, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16)
    plain_loss, shaped_loss = (
        _directional_loss(rows, (each.astype("u4") << 16).view("f4"), (dim - 1) * 0.64 / 0.36)
        for each in (plain, kernels.to_bfloat16(rows, 0.8))
    )
    require(shaped_loss <= plain_loss * 1.001, "shaping raises no row's loss")
    require(shaped_loss.mean() < 0.8 * plain_loss.mean(), "shaping lowers the loss")
    for useless in (0.01, 1.5):
        assert_array_equal(kernels.to_bfloat16(rows, useless), plain)
