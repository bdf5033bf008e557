"""Grouping and summing rows by label."""

from __future__ import annotations

import numpy as np

from ..arrays import Groups, Host
from .jit import kernel
from .threads import by_owner, in_parallel


def group_by_label(members: Host, labels: Host, count: int) -> Groups:
    """A counting sort, in parallel over slices of rows."""
    slices = int(np.clip(labels.size // (8 * count + 65_536), 1, 64))
    bounds = len(labels) * np.arange(slices + 1) // slices
    cursors = np.zeros((slices, count), np.int64)
    in_parallel(lambda a, b: _count(labels, bounds[a : b + 1], cursors[a:b]), slices)
    sizes = cursors.sum(axis=0)
    groups = Groups.of_sizes(np.empty(sizes.sum(), np.int32), sizes)
    cursors = np.cumsum(cursors, axis=0) - cursors + groups.starts
    in_parallel(
        lambda a, b: _place(members, labels, bounds[a : b + 1], cursors[a:b], groups.members),
        slices,
    )
    return groups


@kernel
def _count(labels: Host, bounds: Host, counts: Host) -> None:
    for run in range(len(counts)):
        for i in range(bounds[run], bounds[run + 1]):
            for j in range(labels.shape[1]):
                if labels[i, j] >= 0:
                    counts[run, labels[i, j]] += 1


@kernel
def _place(members: Host, labels: Host, bounds: Host, cursors: Host, out: Host) -> None:
    for run in range(len(cursors)):
        for i in range(bounds[run], bounds[run + 1]):
            for j in range(labels.shape[1]):
                if labels[i, j] >= 0:
                    out[cursors[run, labels[i, j]]] = members[i]
                    cursors[run, labels[i, j]] += 1


def sum_by_label(vectors: Host, labels: Host, count: int, weights: Host | None = None) -> Host:
    sums = np.zeros((count, vectors.shape[1]))
    factors = np.ones(len(vectors)) if weights is None else weights
    by_owner(lambda a, b: _sum(vectors, labels, factors, a, b, sums), count, len(vectors))
    return sums


@kernel
def _sum(vectors: Host, labels: Host, weights: Host, low: int, high: int, sums: Host) -> None:
    for i in range(len(vectors)):
        if low <= labels[i] < high:
            total, row, weight = sums[labels[i]], vectors[i], weights[i]
            for j in range(len(row)):
                total[j] += weight * row[j]


def dot_by_label(vectors: Host, labels: Host, table: Host) -> Host:
    out = np.empty(len(vectors))
    in_parallel(lambda a, b: _dot(vectors[a:b], labels[a:b], table, out[a:b]), len(out), 4096)
    return out


@kernel
def _dot(vectors: Host, labels: Host, table: Host, out: Host) -> None:
    for i in range(len(vectors)):
        row, other, total = vectors[i], table[labels[i]], 0.0
        for j in range(len(row)):
            total += row[j] * other[j]
        out[i] = total


def look_up(table: Host, numbers: Host) -> Host:
    out, flat = np.empty(numbers.size, np.int32), numbers.reshape(-1)
    in_parallel(lambda a, b: _look_up(table, flat[a:b], out[a:b]), len(out), 2**16)
    return out.reshape(numbers.shape)


@kernel
def _look_up(table: Host, numbers: Host, out: Host) -> None:
    for i, number in enumerate(numbers):
        out[i] = table[number]
