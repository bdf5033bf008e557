"""RaBitQ's codes, as every device makes and scans them.

With b bits, a value of a rotated residual becomes a whole number below 2^b, which stands for that
number less (2^b - 1) / 2, times the row's scale. A code has the top bit of each number, which is
its sign, and then, from the next whole byte, their other bits. Bits fill a byte from its lowest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Array, Host, ceil_div

NORM, SCALE, SIGN_SCALE = range(3)  # the columns of a row's factors
_TRIED_RANGES = 16


class RabitqLists(NamedTuple):
    """Codes, sorted by list. An entry costs its probe's cost + bias + scale * (q - c) . code."""

    offsets: Array  # int64
    ids: Array  # int64
    signs: Array  # uint8, eight to a byte
    extra: Array  # uint8, a byte for each value; it has no columns if there is one bit
    scales: Array  # float64
    biases: Array  # float64
    bits: int


def code_bytes(dim: int, bits: int) -> tuple[int, int]:
    """Of the signs, and of the other bits."""
    return ceil_div(dim, 8), ceil_div(dim * (bits - 1), 8)


def tried_ranges(bits: int) -> tuple[np.float32, Host]:
    """How far the grid should reach for normal values, in deviations; and multiples to try.

    A row's grid never aims beyond its largest value. Of the multiples, it takes the one whose code
    is nearest to it in angle.
    """
    spread = max(0.06, 0.45 * 0.7 ** (bits - 1))
    ratios = 1 + spread * np.linspace(-0.6, 1, _TRIED_RANGES)
    return np.float32(1.35 + 0.33 * bits), ratios.astype(np.float32)
