"""A 64-bit hash of each row, by which a sync tells whether its vector has changed."""

from __future__ import annotations

import hashlib
from functools import cache

import numpy as np

from ..kernels.arrays import Host

UNKNOWN = 0  # no row has this hash


def row_hashes(rows: Host) -> Host:
    """A sum of 32-bit words, each times its own fixed key. Indexes store it, so it cannot change.

    With wider words, two changes of sign would cancel.
    """
    data = np.ascontiguousarray(rows).view(np.uint8)
    words = (np.pad(data, ((0, 0), (0, -data.shape[1] % 4))) if data.shape[1] % 4 else data).view(
        "<u4"
    )
    return np.maximum(np.einsum("ij,j->i", words, _keys(words.shape[1])), 1)


@cache
def _keys(count: int) -> Host:
    return np.frombuffer(hashlib.shake_128(b"annforge").digest(8 * count), "<u8") | np.uint64(1)
