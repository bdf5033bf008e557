"""The rows that a filter lets a search return."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Host, ceil_div


class Bitset(NamedTuple):
    bits: Host  # uint32 words; row r is bit r % 32 of word r // 32
    rows: int
    size: int  # how many are allowed

    @classmethod
    def of_masks(cls, masks: Iterable[Host], rows: int) -> Bitset:
        """From the masks of consecutive ranges of rows."""
        packed, at, size = np.zeros(ceil_div(rows, 32) * 4, np.uint8), 0, 0
        for mask in masks:
            bits = np.packbits(np.append(np.zeros(at % 8, bool), mask), bitorder="little")
            packed[at // 8 : at // 8 + len(bits)] |= bits
            at, size = at + len(mask), size + int(np.count_nonzero(mask))
        return cls(packed.view(np.uint32), rows, size)

    def mask(self, start: int, stop: int) -> Host:
        packed = self.bits.view(np.uint8)[start // 8 : ceil_div(stop, 8)]
        return np.unpackbits(packed, bitorder="little")[start % 8 :][: stop - start].view(bool)

    def within(self, start: int, stop: int) -> Host:
        """The allowed rows of a range."""
        return start + np.flatnonzero(self.mask(start, stop))


def bits_on(kernels: Kernels, allowed: Bitset | None) -> Array | None:
    return None if allowed is None else kernels.put(allowed.bits)


def share_of(allowed: Bitset | None) -> float:
    return 1.0 if allowed is None else max(allowed.size, 1) / allowed.rows
