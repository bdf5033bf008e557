"""Splits a few rows into groups of nearby rows that are equally large."""

from __future__ import annotations

import numpy as np

from ...kernels.arrays import Host

_ROUNDS = 6


def even_groups(rows: Host, count: int) -> Host:
    """Each row's group. The rows are halved by 2-means, again and again."""
    if count == 1 or len(rows) <= 1:
        return np.zeros(len(rows), np.int32)
    first_count, centred = count // 2, rows - rows.mean(axis=0)
    cut = np.clip(round(len(rows) * first_count / count), 1, len(rows) - 1)
    direction = centred[np.einsum("ij,ij->i", centred, centred).argmax()]
    for _ in range(_ROUNDS):
        order = np.argsort(np.einsum("ij,j->i", centred, direction), kind="stable")
        low, high = order[:cut], order[cut:]
        direction = centred[high].mean(axis=0)  # the two means lie on either side of zero
    groups = np.empty(len(rows), np.int32)
    groups[low] = even_groups(rows[low], first_count)
    groups[high] = first_count + even_groups(rows[high], count - first_count)
    return groups
