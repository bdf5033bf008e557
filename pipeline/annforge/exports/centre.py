"""Rows that lie far from the origin are exported to Faiss less their centre.

It takes that off each query too. Otherwise its float32 arithmetic on a batch of queries could
not tell near rows from each other.
"""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Host
from ..storage.index import StoredIndex
from ..storage.stage_cache import prepared
from .rows import stored_rows

_ROWS = 512  # from each end
_FAR = 30  # times the spread. Distances then keep about three digits.


def can_centre(index: StoredIndex) -> bool:
    manifest = index.manifest
    return manifest.metric in ("l2", "cosine") and "graph" not in index.arrays and manifest.rows > 0


def is_far_off(index: StoredIndex) -> bool:
    rows = _some_rows(index).astype(np.float64)
    centre = np.median(rows, axis=0)
    spread = np.median(np.linalg.norm(rows - centre, axis=1))
    return bool(np.linalg.norm(centre) > _FAR * spread > 0)


def centre_of(index: StoredIndex) -> Host:
    return prepared(
        f"centre {index.generation}",
        lambda: np.median(_some_rows(index), axis=0).astype(np.float32),
    )


def _some_rows(index: StoredIndex) -> Host:
    name = "centres" if "centres" in index.arrays else "vectors"
    count = sum(index.arrays.lengths(name))
    ends = [(0, count)] if count <= 2 * _ROWS else [(0, _ROWS), (count - _ROWS, count)]
    rows = np.concatenate([index.arrays.read(name, *each) for each in ends])
    return rows if name == "centres" else stored_rows(rows, index.manifest.metric, np.dtype("f4"))
