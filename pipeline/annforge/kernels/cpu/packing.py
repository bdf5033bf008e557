"""A thread's scratch space for points in strips, and the tile loops in terms of it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Host, Points, aligned_empty, padded_width, round_up
from . import tiles
from .isa import ISA, LANES, PANEL
from .jit import helper

FAR = np.float32(3e38)  # the norm of a padding target


def padded_rows(count: int, dim: int, dtype: Any) -> Host:
    """Room for points: rows of whole cache lines, which `tiles.transpose` relies on."""
    rows = aligned_empty((count, padded_width(dim, dtype)), dtype)
    rows[:, dim:] = 0
    return rows


class Packed(NamedTuple):
    strips: Host
    spare: Host
    norms: Host
    shifts: Host
    weights: Host
    words: int


def room_for(capacity: int, like: Points) -> Packed:
    capacity = round_up(max(capacity, 1), PANEL)
    is_float = like.values.dtype == np.float32
    words = like.dim if is_float else -(-like.dim // ISA.values_per_word)
    strip, dtype = (round_up(words, LANES), LANES), np.float32 if is_float else np.int32
    return Packed(
        strips=aligned_empty((capacity // LANES, *strip), dtype),
        spare=aligned_empty((ISA.strips, *strip), dtype),
        norms=aligned_empty((capacity,), np.float32),
        shifts=aligned_empty((capacity,), np.int32),
        weights=np.ones(capacity, np.float32),
        words=words,
    )


@helper
def panels(count: int) -> int:
    return (count + PANEL - 1) // PANEL


@helper
def pack(values: Host, ids: Host, into: Packed) -> None:
    """Gather `values[ids]`, padded to whole panels."""
    count = len(ids)
    for strip in range(panels(count) * (PANEL // LANES)):
        for ahead in range((strip + 1) * LANES, min((strip + 2) * LANES, count)):
            tiles.prefetch(values, ids[ahead])
        tiles.transpose(values, ids, into.strips, strip)
        tiles.measure(into.strips, strip, 0, into.words, into.norms, into.shifts)
    for padding in range(count, panels(count) * PANEL):
        into.norms[padding] = FAR


@helper
def select(best: Host, queries: Packed, panel: int, targets: Packed, count: int) -> None:
    q, t = queries, targets
    tiles.select(
        best, q.strips, q.norms, q.spare, panel,
        t.strips, t.norms, t.shifts, t.weights, count, 0, q.words,
    )  # fmt: skip


@helper
def select_among(best: Host, table: Host, points: Packed, count: int) -> None:
    """`select` for every panel of some points, against themselves. Each pair is measured once."""
    p = points
    for panel in range(panels(count)):
        tiles.select_and_keep(
            best[panel], table, p.strips, p.norms, p.spare, panel,
            p.strips, p.norms, p.shifts, p.weights, min(count, (panel + 1) * PANEL), 0, p.words,
        )  # fmt: skip
        for earlier in range(panel):
            tiles.select_back(best[earlier], table, earlier, panel * PANEL)


@helper
def tabulate(
    table: Host, column: int, queries: Packed, panel: int, targets: Packed, count: int
) -> None:
    q, t = queries, targets
    tiles.tabulate(
        table, column, q.strips, q.norms, q.spare, panel,
        t.strips, t.norms, t.shifts, t.weights, count, 0, q.words,
    )  # fmt: skip
