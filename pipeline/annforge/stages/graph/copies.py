"""Equal points. Left in, they would fill each other's lists, so only one of each is linked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, QuantizedVectors

_BATCH = 2**14
_CLOSE_COPIES = 12


class Copies(NamedTuple):
    originals: Array  # the first row of each distinct point
    slots: Array  # for every row, the place in `originals` of the one whose edges it takes
    rows: Array  # all the other rows ...
    previous: Array  # ... and the equal row before each


def find_copies(
    kernels: Kernels, points: QuantizedVectors, order: Array, rng: np.random.Generator
) -> Copies:
    """`order` lists every row, and says which come first."""
    xp, words = kernels.xp, points.values.view(np.uint64)
    factors = kernels.put(rng.integers(2**64, size=words.shape[1], dtype=np.uint64) | np.uint64(1))
    parts = (words[start : start + _BATCH] for start in range(0, points.size, _BATCH))
    hashes = xp.concatenate([(part * factors).sum(axis=1) for part in parts])
    ranked = order[xp.argsort(hashes[order], kind="stable")]
    suspects = xp.flatnonzero(hashes[ranked[1:]] == hashes[ranked[:-1]]) + 1
    repeats = xp.zeros(points.size, bool)
    for start in range(0, len(suspects), _BATCH):
        at = suspects[start : start + _BATCH]
        repeats[at] = (words[ranked[at]] == words[ranked[at - 1]]).all(axis=1)
    firsts, original = xp.flatnonzero(~repeats)[xp.cumsum(~repeats) - 1], xp.empty_like(order)
    original[ranked] = ranked[firsts]
    originals = order[original[order] == order]
    slots = xp.empty_like(order)
    slots[originals] = xp.arange(len(originals), dtype=np.int32)
    slots, at = slots[original], xp.flatnonzero(repeats)
    # A long chain of copies can fill a search's beam. With others' edges, it explores instead.
    late = ranked[at[at - firsts[at] >= _CLOSE_COPIES]]
    slots[late] = kernels.put(rng.integers(len(originals), size=len(late), dtype=np.int32))
    return Copies(originals, slots, ranked[at], ranked[at - 1])
