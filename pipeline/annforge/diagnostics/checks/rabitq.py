"""Rotations, and RaBitQ's codes and their scan."""

from __future__ import annotations

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ...kernels.arrays import Host, TopK
from ...kernels.rabitq import RabitqLists, code_bytes
from ..mirror import Mirror
from .cases import DIMS, Rng, bitset, one_of, require, vectors


def check_multiply(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, counts = one_of(rng, *DIMS), (one_of(rng, 1, 77, 300), one_of(rng, 1, 33, 70))
    rows, columns = (vectors(rng, count, dim, dtype).astype(np.float32) for count in counts)
    exact = rows.astype(float) @ columns.T
    assert_allclose(kernels.multiply(rows, columns), exact, atol=1e-5 * np.abs(exact).max())


def _hadamard(size: int) -> Host:
    numbers = np.arange(size)
    return (-1.0) ** np.bitwise_count(numbers[:, None] & numbers) / np.sqrt(size)


def check_rotate(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, count = one_of(rng, *DIMS), one_of(rng, 1, 37)
    rows, origins = vectors(rng, count, dim, dtype), vectors(rng, 3, dim, dtype).astype("f4")
    labels = rng.integers(3, size=count, dtype=np.int32)
    signs, window = rng.choice(np.array([-1, 1], np.float32), (3, dim)), 2 ** int(np.log2(dim))
    matrix, half = np.eye(dim), dim // 2 * (window < dim)
    for turn, own in enumerate(signs):
        matrix, columns = matrix * own, np.arange(window) + turn % 2 * (dim - window)
        matrix[:, columns] = matrix[:, columns] @ _hadamard(window)
        low, high = matrix[:, :half].copy(), matrix[:, dim - half :].copy()
        matrix[:, :half], matrix[:, dim - half :] = (low + high) / 2**0.5, (low - high) / 2**0.5
    for inverse in (False, True):
        exact = (rows - origins[labels]) @ (matrix.T if inverse else matrix)
        found = kernels.rotate(rows, origins, labels, signs, inverse)
        assert_allclose(found, exact, atol=1e-5 * np.abs(exact).max())


def _fields(codes: Host, dim: int, bits: int) -> tuple[Host, Host]:
    """Each value's other bits, and what its code stands for."""
    signs, others = (
        np.unpackbits(side, axis=1, bitorder="little")
        for side in np.hsplit(codes, code_bytes(dim, bits)[:1])
    )
    extra = others[:, : dim * (bits - 1)].reshape(len(codes), dim, -1) @ 2 ** np.arange(bits - 1)
    return extra, signs[:, :dim] * 2.0 ** (bits - 1) + extra - (2**bits - 1) / 2


def check_rabitq_encode(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, bits = one_of(rng, *DIMS), one_of(rng, 1, 2, 4, 7, 9)
    rows = vectors(rng, 30, dim, "float32")
    codes, factors = kernels.rabitq_encode(rows, bits)
    values, squares = _fields(codes, dim, bits)[1], (rows.astype(float) ** 2).sum(axis=1)
    assert_array_equal(values > 0, rows > 0)
    products = (values * rows).sum(axis=1), np.abs(rows).sum(axis=1)
    assert_allclose(factors.T, [np.sqrt(squares), *(squares / each for each in products)], 1e-4)
    errors = 1 - products[0] ** 2 / squares / (values**2).sum(axis=1)
    require(errors.mean() < 4.0**-bits * (1 + 0.7 * bits), "each bit about halves the error")

    tiny = kernels.rabitq_encode(np.vstack([rows * np.float32(2**-80), 0 * rows[:1]]), bits)
    assert_array_equal(tiny[0][:-1], codes)
    assert_array_equal(tiny[1] * np.float32(2**80), np.vstack([factors, [0, 0, 0]]))


def check_scan_rabitq(kernels: Mirror, rng: Rng, dtype: str) -> None:
    dim, bits, count = one_of(rng, *DIMS), one_of(rng, 1, 3, 9), 500
    codes = rng.integers(256, size=(count, sum(code_bytes(dim, bits))), dtype=np.uint8)
    (extra, values), offsets = _fields(codes, dim, bits), np.array([0, 5, 5, 130, 420, count])
    labels, ids = np.repeat(np.arange(5), np.diff(offsets)), rng.permutation(count)
    centroids, queries = (vectors(rng, rows, dim, dtype).astype(np.float32) for rows in (5, 4))
    scales, biases = rng.normal(size=(2, count))
    scales /= 2**bits * centroids.std()
    signs, extra = codes[:, : code_bytes(dim, bits)[0]], extra[:, : dim * (bits > 1)].astype("u1")
    lists = RabitqLists(offsets, ids, signs.copy(), extra, scales, biases, bits)
    probed = rng.permuted(np.tile(np.arange(5), (4, 1)), axis=1)[:, :3].copy()
    probes, mask = TopK(rng.random((4, 3)), probed), rng.random(count) < one_of(rng, 0.5, 1)
    best, least = TopK.empty(np, 4, one_of(rng, 1, 40)), one_of(rng, -np.inf, -1.0)
    allowed = None if mask.all() else bitset(mask)
    kernels.scan_rabitq(lists, centroids, queries, probes, least, best, allowed)

    costs = biases + scales * ((queries[:, None] - centroids[labels]) * values).sum(axis=2)
    costs += np.where(probed[:, :, None] == labels, probes.costs[:, :, None], np.inf).min(axis=1)
    costs = np.where(mask[ids], np.maximum(costs, least), np.inf)[:, ids.argsort()]
    assert_allclose(best.costs, np.sort(costs, axis=1)[:, : best.ids.shape[1]], atol=1e-3)
    assert_allclose(np.take_along_axis(costs, best.ids, axis=1), best.costs, atol=1e-3)
