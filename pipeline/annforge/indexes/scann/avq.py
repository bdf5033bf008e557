"""Anisotropic centroids: each minimises error along its leaf's rows `eta` times more than across.

With weights w = |x|^(eta - 1) and directions u, a leaf's centroid c solves
    (sum(w) I + (eta - 1) sum(w u u')) c = eta sum(w x).
The matrix has condition at most eta, so conjugate gradients need a few passes and never form it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array

USUAL_PASSES, _MOST_PASSES, _TOLERANCE = 8, 50, 1e-6


def avq_centroids(
    kernels: Kernels, batches: Callable[[], Iterable[tuple[Array, Array]]], means: Array, eta: float
) -> Array:
    """`batches()` gives rows and their leaves. A leaf with no weight keeps its mean."""
    xp, count = kernels.xp, len(means)

    def by_leaf(values: Array, leaves: Array) -> Array:  # a GPU's bincount adds in any order
        ones = xp.ones((len(leaves), 1), np.uint8)
        return kernels.sum_by_label(ones, leaves, count, values)[:, 0]

    # Only ratios within a leaf matter, so norms are taken relative to the leaf's typical one.
    logs, members = xp.zeros(count), xp.zeros(count)
    for vectors, leaves in batches():
        squares = kernels.squared_norms(vectors)
        logs += by_leaf(xp.log(xp.where(squares > 0, squares, 1)), leaves)
        members += by_leaf((squares > 0).astype(np.float64), leaves)
    typical = logs / xp.maximum(members, 1)

    def weighed() -> Iterable[tuple[Array, Array, Array, Array]]:
        for vectors, leaves in batches():
            squares = kernels.squared_norms(vectors)
            safe = xp.where(squares > 0, squares, 1)
            exponent = xp.clip((xp.log(safe) - typical[leaves]) * (eta - 1) / 2, -100, 100)
            yield vectors, leaves, xp.where(squares > 0, xp.exp(exponent), 0), safe

    total, wanted = xp.zeros(count), xp.zeros(means.shape)
    for vectors, leaves, weights, _ in weighed():
        total += by_leaf(weights, leaves)
        wanted += kernels.sum_by_label(vectors, leaves, count, weights)
    scale = 1 / xp.where(total > 0, total, 1)[:, None]

    def times_matrix(centroids: Array) -> Array:
        out = centroids.copy()
        for vectors, leaves, weights, squares in weighed():
            along = kernels.dot_by_label(vectors, leaves, centroids) * weights / squares
            out += (eta - 1) * scale * kernels.sum_by_label(vectors, leaves, count, along)
        return out

    solved = _conjugate_gradients(kernels, times_matrix, eta * scale * wanted)
    return xp.where(total[:, None] > 0, solved, means).astype(np.float32)


def _conjugate_gradients(kernels: Kernels, times: Callable[[Array], Array], wanted: Array) -> Array:
    """Solves one system per row."""
    xp = kernels.xp

    def ratio(top: Array, bottom: Array) -> Array:
        return (top / xp.where(bottom > 0, bottom, np.inf))[:, None]

    solution, residual, direction = xp.zeros_like(wanted), wanted.copy(), wanted.copy()
    error = (residual * residual).sum(axis=1)
    enough = error * _TOLERANCE**2
    for _ in range(_MOST_PASSES):
        if bool((error <= enough).all()):
            break
        image = times(direction)
        step = ratio(error, (direction * image).sum(axis=1))
        solution += step * direction
        residual -= step * image
        error, before = (residual * residual).sum(axis=1), error
        direction = residual + ratio(error, before) * direction
    return solution
