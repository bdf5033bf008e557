"""Rows as the engines store them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels import active_kernels
from ..kernels.arrays import Host
from ..stages.metrics import as_compared


def stored_rows(rows: Host, metric: str, dtype: np.dtype[Any]) -> Host:
    """Under cosine, float rows have unit length. DiskANN leaves 8-bit rows alone."""
    if dtype != np.float32 or metric != "cosine":
        return rows.astype(dtype, copy=False)
    kernels = active_kernels()
    return kernels.get(as_compared(kernels, rows, metric))
