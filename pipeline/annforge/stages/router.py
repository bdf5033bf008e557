"""Finds rows' nearest centres. Many centres are grouped in cells, and a row tries only a few."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import NOBODY, Array, Frame, Groups, Host, Points, key_ids
from ..storage.scratch import Arrays
from .nearest import nearest_of_all
from .precision import frame_arrays, frame_from

_TRIAL_ROWS, _ENOUGH = 2048, 0.99
_CHEAP = 8192  # centres: a row may always try this many, and otherwise a quarter of them
_KEYS_AT_A_TIME = 2**20


class Router(NamedTuple):
    frame: Frame
    cells: Host = np.empty((0, 0), np.float32)
    width: int = 0  # the cells that a row tries; 0 for every centre

    @classmethod
    def fitted(
        cls, kernels: Kernels, frame: Frame, cells: Array, centres: Array, sample: Array
    ) -> Router:
        """As narrow as still takes nearly all of a shuffled sample to its nearest centre."""
        rows, targets, heads = (
            kernels.points(each, frame) for each in (sample[:_TRIAL_ROWS], centres, cells)
        )
        most = min(max(len(cells) // 4, _CHEAP * len(cells) // len(centres)), len(cells))
        homes = nearest_of_all(kernels, targets, heads, 1)
        wanted = homes[nearest_of_all(kernels, rows, targets, 1)[:, 0]]
        hits = kernels.get(nearest_of_all(kernels, rows, heads, most) == wanted)
        width = min(most, 1 + int((np.cumsum(hits.mean(axis=0)) < _ENOUGH).sum()))
        return cls(frame) if 2 * width > len(cells) else cls(frame, kernels.get(cells), width)

    @classmethod
    def of_arrays(cls, saved: Arrays) -> Router:
        return cls(frame_from(saved), saved["cells"], int(saved["width"]))

    def arrays(self) -> Arrays:
        return {**frame_arrays(self.frame), "cells": self.cells, "width": np.array(self.width)}

    def nearest(self, kernels: Kernels, vectors: Array, centres: Array, k: int = 1) -> Array:
        return self.nearest_to_points(kernels, kernels.points(vectors, self.frame), centres, k)

    def nearest_to_points(self, kernels: Kernels, rows: Points, centres: Array, k: int) -> Array:
        xp, targets = kernels.xp, kernels.points(centres, self.frame)
        if not self.width:
            return nearest_of_all(kernels, rows, targets, k)
        heads = kernels.points(kernels.put(self.cells), self.frame)
        among = _grouped(kernels, nearest_of_all(kernels, targets, heads, 1), heads.size)
        filled = np.flatnonzero(among.sizes).astype(np.int32)
        heads, among = kernels.take(heads, kernels.put(filled)), among.pick(filled)
        size, found = max(4096, _KEYS_AT_A_TIME // (self.width * k)), []
        for start in range(0, rows.size, size):
            some = Points(rows.values[start : start + size], rows.dim)
            sets = _grouped(kernels, nearest_of_all(kernels, some, heads, self.width), heads.size)
            lists = kernels.empty_lists(some.size, k)
            keys = kernels.nearest(some, sets, targets, among, k)
            kernels.add_edges(lists, sets.members, keys, NOBODY)
            ids = key_ids(lists)[:, :k]
            found.append(xp.where(ids < 0, ids[:, :1], ids))
        return xp.concatenate(found)


def _grouped(kernels: Kernels, labels: Array, count: int) -> Groups:
    return kernels.group_by_label(kernels.xp.arange(len(labels), dtype=np.int32), labels, count)
