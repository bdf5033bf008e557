"""A thread's scratch space for points in strips, and how it is filled."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Host, QuantizedVectors, aligned_empty, padded_width, round_up
from ..jit import helper
from .emit import prefetch
from .isa import ISA, LANES, PANEL
from .strips import Packed, measure, transpose

FAR = np.float32(3e38)  # the norm of a padding target


def padded_rows(count: int, dim: int, dtype: Any) -> Host:
    """Room for points: rows of whole cache lines, which `strips.transpose` relies on."""
    rows = aligned_empty((count, padded_width(dim, dtype)), dtype)
    rows[:, dim:] = 0
    return rows


def room_for(capacity: int, like: QuantizedVectors, revisited: bool = False) -> Packed:
    """Unless they are `revisited`, only the panel that was packed last can be the queries."""
    capacity = round_up(max(capacity, 1), PANEL)
    is_float = like.values.dtype == np.float32
    words, dtype = (like.dim, np.float32) if is_float else (-(-like.dim // 4), np.int32)
    height = round_up(words, LANES) * (3 if ISA.widens and not is_float else 1)
    whole = 1 << int(capacity - 1).bit_length()  # a power of 2
    copies = whole if (revisited or ISA.amx) and not is_float else PANEL
    multiplied = whole if revisited and ISA.amx and not is_float else PANEL
    return Packed(
        strips=aligned_empty((capacity // LANES, height, LANES), dtype),
        copies=aligned_empty((copies // LANES, round_up(words, LANES), LANES), dtype),
        products=aligned_empty((multiplied // PANEL, multiplied, PANEL), np.int32),
        norms=aligned_empty((capacity,), np.float32),
        shifts=aligned_empty((capacity,), np.int32),
        weights=np.ones(capacity, np.float32),
        short=np.empty(capacity // LANES, np.int32),
        first_word=0,
        stop_word=words,
    )


@helper
def panels(count: int) -> int:
    return (count + PANEL - 1) // PANEL


@helper
def pack_panel(values: Host, ids: Host, into: Packed, panel: int) -> None:
    """Gather the first of `values[ids]` into one panel."""
    own = ids[:PANEL]
    for strip in range(ISA.strips):
        transpose(values, own, strip * LANES, into, panel * ISA.strips + strip)
        measure(into, panel * ISA.strips + strip)
    for padding in range(len(own), PANEL):
        into.norms[panel * PANEL + padding] = FAR


@helper
def pack(values: Host, ids: Host, into: Packed) -> None:
    for panel in range(panels(len(ids))):
        pack_panel(values, ids[panel * PANEL :], into, panel)


@helper
def pack_for_products(values: Host, ids: Host, into: Packed) -> None:
    """With norms of zero, so that a tile's costs are -2 q.x."""
    pack(values, ids, into)
    for i in range(len(ids)):
        into.norms[i] = 0


@helper
def prefetch_rows(values: Host, ids: Host) -> None:
    for row in ids:
        prefetch(values, row)


@helper
def columns(packed: Packed, norms: Host, low: int, high: int) -> Packed:
    """Float points as if they had only some columns, with those columns' squared norms."""
    p = packed
    return Packed(p.strips, p.copies, p.products, norms, p.shifts, p.weights, p.short, low, high)
