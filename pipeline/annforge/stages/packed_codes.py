"""Codes of under 8 bits, packed as Faiss has them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels.arrays import Array, Host, ceil_div, round_up


def packed(xp: Any, codes: Array, bits: int) -> Array:
    """Each row as one string of bits, from the lowest of its first byte."""
    if bits == 8:
        return codes
    rows, subspaces = codes.shape
    eights = xp.zeros((rows, round_up(subspaces, 8)), np.uint8)
    eights[:, :subspaces] = codes
    words = _regrouped(eights.view(np.uint64), 8, bits, bits).view(np.uint8).reshape(rows, -1, 8)
    return words[:, :, :bits].reshape(rows, -1)[:, : ceil_div(subspaces * bits, 8)]


def unpacked(codes: Host, bits: int, subspaces: int) -> Host:
    if bits == 8:
        return codes
    groups = np.pad(codes, ((0, 0), (0, -codes.shape[1] % bits))).reshape(len(codes), -1, bits)
    words = np.pad(groups, ((0, 0), (0, 0), (0, 8 - bits))).view("<u8")[:, :, 0]
    return _regrouped(words, bits, 8, bits).view(np.uint8)[:, :subspaces]


def _regrouped(words: Array, old_stride: int, new_stride: int, bits: int) -> Array:
    """Moves the eight fields of each word."""
    out = words & 2**bits - 1
    for field in range(1, 8):
        out |= (words >> field * old_stride & 2**bits - 1) << field * new_stride
    return out
