"""Equal points would fill each other's lists. So one is built on, and the rest chained after it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Array, QuantizedVectors

_BATCH = 2**14
_SHORT_CHAIN = 12


class Duplicates(NamedTuple):
    distinct: Array  # the first row of each distinct point
    stand_ins: Array  # for every row, the place in `distinct` of the one whose edges it takes
    repeats: Array  # all the other rows ...
    previous: Array  # ... and the equal row before each


def find_duplicates(
    kernels: Kernels, points: QuantizedVectors, order: Array, rng: np.random.Generator
) -> Duplicates:
    """`order` lists every row, and says which come first."""
    xp, words = kernels.xp, points.values.view(np.uint64)
    factors = kernels.put(rng.integers(2**64, size=words.shape[1], dtype=np.uint64) | np.uint64(1))
    batches = (words[start : start + _BATCH] for start in range(0, points.size, _BATCH))
    hashes = xp.concatenate([(batch * factors).sum(axis=1) for batch in batches])
    by_hash = order[xp.argsort(hashes[order], kind="stable")]
    suspects = xp.flatnonzero(hashes[by_hash[1:]] == hashes[by_hash[:-1]]) + 1
    repeats = xp.zeros(points.size, bool)
    for start in range(0, len(suspects), _BATCH):
        at = suspects[start : start + _BATCH]
        repeats[at] = (words[by_hash[at]] == words[by_hash[at - 1]]).all(axis=1)
    firsts, original = xp.flatnonzero(~repeats)[xp.cumsum(~repeats) - 1], xp.empty_like(order)
    original[by_hash] = by_hash[firsts]
    distinct, stand_ins = order[original[order] == order], xp.empty_like(order)
    stand_ins[distinct] = xp.arange(len(distinct), dtype=np.int32)
    stand_ins, at = stand_ins[original], xp.flatnonzero(repeats)
    # A long chain can fill a search's beam. If its tail has other rows' edges, the search explores.
    tail = by_hash[at[at - firsts[at] >= _SHORT_CHAIN]]
    stand_ins[tail] = kernels.put(rng.integers(len(distinct), size=len(tail), dtype=np.int32))
    return Duplicates(distinct, stand_ins, by_hash[at], by_hash[at - 1])
