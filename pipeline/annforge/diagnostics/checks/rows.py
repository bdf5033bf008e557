"""Moving rows, mapping them to points, and grouping and summing them."""

from __future__ import annotations

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ...kernels.arrays import ScalarQuantizer
from ...kernels.scales import LARGEST_POINT
from ..mirror import Mirror
from .cases import DIMS, Rng, one_of, vectors


def check_transfers(kernels: Mirror, rng: Rng, dtype: str) -> None:
    device, pattern = kernels.device, vectors(rng, 1001, 9, dtype)
    batches = [np.tile(pattern, (times, 1)) for times in (1, 1100, 0, 2, 300, 3, 4, 5)]
    batches += [pattern.T, pattern[::2].astype(np.float16)]
    for sent, streamed in zip(batches, device.stream(batches), strict=True):
        for arrived in (device.get(streamed), device.get(device.put(sent))):
            assert_array_equal(arrived.dtype, np.float32 if sent.itemsize == 2 else sent.dtype)
            assert_array_equal(np.array_equal(arrived, sent), True, "a batch arrived changed")


def check_points(kernels: Mirror, rng: Rng, dtype: str) -> None:
    count, dim = one_of(rng, 1, 37, 500), one_of(rng, *DIMS)
    rows, picks = vectors(rng, count, dim, dtype), rng.integers(count, size=70, dtype=np.int32)
    wide = rows.astype(float)
    assert_allclose(kernels.squared_norms(rows), (wide**2).sum(axis=1))
    assert_array_equal(kernels.extent(rows), [wide.min(axis=0), wide.max(axis=0)])
    scale = kernels.fastest_scale(wide)
    assert_allclose(kernels.fastest_scale(4 * wide), 4 * scale, err_msg="it follows the rows")
    for quantized in (True, False):
        points = kernels.scalar_quantize(rows, ScalarQuantizer(np.ones(dim), 0.25, quantized))
        expected = (rows.astype(np.float32) - 1) * 4
        expected = np.clip(np.rint(expected), -127, 127) if quantized else expected
        assert_array_equal(points.values[:, :dim], expected)
        assert_array_equal(points.values[:, dim:], 0)
        assert_array_equal(kernels.take(points, picks).values, points.values[picks])
    far = kernels.scalar_quantize(
        rows, ScalarQuantizer(np.full(dim, -1e18), 1e-30, quantized=False)
    )
    assert_array_equal(far.values[:, :dim], LARGEST_POINT)


def check_sums_by_label(kernels: Mirror, rng: Rng, dtype: str) -> None:
    count, dim = one_of(rng, 37, 500), one_of(rng, *DIMS)
    rows, labels = vectors(rng, count, dim, dtype), rng.integers(7, size=count, dtype=np.int32)
    weights, table, members = rng.random(count), rng.normal(size=(9, dim)), np.eye(9)[labels].T
    assert_allclose(kernels.sum_by_label(rows, labels, 9), members @ rows, atol=1e-9)
    assert_allclose(
        kernels.sum_by_label(rows, labels, 9, weights), members * weights @ rows, 0, 1e-9
    )
    dots = (rows * table[labels]).sum(axis=1)
    assert_allclose(kernels.dot_by_label(rows, labels, table), dots, atol=1e-9)


def check_grouping(kernels: Mirror, rng: Rng, dtype: str) -> None:
    count = one_of(rng, 1, 100, 100_000)
    members = rng.permutation(count).astype(np.int32)
    labels = rng.integers(-1, 5, (count, 2), dtype=np.int32)
    table = rng.integers(-9, 9, 5, dtype=np.int32)
    assert_array_equal(kernels.look_up(table, labels), table[labels])
    groups = kernels.group_by_label(members, labels, 6)
    for label in range(6):
        expected = members[np.nonzero(labels == label)[0]]
        assert_array_equal(groups.cut(label, label + 1).members, expected)
