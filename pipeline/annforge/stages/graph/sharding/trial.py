"""Before the shards are sized: whether 8-bit points, a quarter of the size, are precise enough."""

from __future__ import annotations

import numpy as np

from ....errors import InputError
from ....kernels import active_kernels
from ....storage.blocks import most_block_rows
from ....storage.sources import Source
from ...metrics import checked_squares
from ...precision import TRIAL_ROWS, choose_quantizer
from .partition import as_euclidean

_PLACES = 4


def will_quantize(source: Source, metric: str) -> bool | None:
    """By rows from a few places, so training may still disagree. None if one of them is bad."""
    kernels, rows = active_kernels(), min(source.rows, TRIAL_ROWS, most_block_rows(source.dim))
    count, pieces = max(1, rows // _PLACES), []
    try:
        for start in np.linspace(0, source.rows - count, _PLACES).astype(int).tolist():
            pieces.append(source.read(start, start + count))
            checked_squares(kernels, pieces[-1], metric, source, start)
    except InputError:
        return None
    sample = kernels.put(np.random.default_rng(0).permutation(np.concatenate(pieces)))
    return choose_quantizer(kernels, as_euclidean(kernels, sample, metric)).quantized
