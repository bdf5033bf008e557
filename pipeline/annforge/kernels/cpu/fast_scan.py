"""Scans 4-bit codes with tables in registers, as ScaNN and Faiss's FastScan do.

A table of bytes gives a lower bound of each entry's cost. Only the few entries that may be among
the best are then scored in float32, so the results are those of the plain scan.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import AdcTable, CodeLists, Host, TopK, aligned_empty, ceil_div
from .inlined.best import flip, permits, replace_worst, sort_heap
from .inlined.tables import (
    BLOCK,
    MOST_PAIRS,
    add_nibbles,
    fill_sixteens,
    largest_magnitude,
    round_table,
)
from .jit import helper, kernel
from .threads import in_parallel

_ZERO, _LEVELS = 128, 126  # a cost of zero as a byte, and the steps on either side of it


def interleave_codes(codes: Host) -> Host:
    """By block, pair of subspaces and entry. A block's two halves take turns."""
    shape = ceil_div(len(codes), BLOCK), ceil_div(codes.shape[1], 2), BLOCK
    out = aligned_empty(shape, np.uint8)
    in_parallel(lambda a, b: _interleave(codes[a * BLOCK :], out[a:b]), len(out), 256)
    return out


@kernel
def _interleave(codes: Host, out: Host) -> None:
    last = codes.shape[1] - 1
    for block in range(len(out)):
        for i in range(BLOCK):
            row, place = codes[min(block * BLOCK + i, len(codes) - 1)], _place(i)
            for pair in range(out.shape[1]):
                out[block, pair, place] = row[2 * pair] | row[min(2 * pair + 1, last)] << 4


@helper
def _place(entry: int) -> int:
    return 2 * (entry % (BLOCK // 2)) + entry // (BLOCK // 2)


def fast_scan(
    lists: CodeLists, adc: AdcTable, queries: Host, probes: TopK, best: TopK, allowed: Host
) -> None:
    subspaces, order = lists.codes.shape[1], np.argsort(probes.ids[:, 0])
    even, factor = subspaces + subspaces % 2, -1 if adc.inner_product else -2

    def work(start: int, stop: int) -> None:
        table, floors = np.zeros((even, 16), np.float32), np.empty((even, 16), np.uint8)
        _scan(
            lists, allowed, adc.words[0], adc.plain, factor, adc.levels, queries,
            order[start:stop], *probes, table[:subspaces], table.reshape(-1), floors,
            floors.reshape(-1), np.empty(BLOCK, np.int32), np.empty(BLOCK, np.float32),
            np.full(len(lists.offsets), -1), *best,
        )  # fmt: skip

    in_parallel(work, len(queries), 16)


@kernel
def _scan(
    lists: Any,
    allowed: Host,
    book: Host,
    plain: bool,
    factor: int,
    levels: int,
    queries: Host,
    order: Host,
    probe_costs: Host,
    probes: Host,
    table: Host,
    flat: Host,
    floors: Host,
    flat_floors: Host,
    sums: Host,
    bounds: Host,
    probed_by: Host,
    all_costs: Host,
    all_ids: Host,
) -> None:
    pairs = lists.interleaved.shape[1]
    for q in order:
        costs, ids = all_costs[q], all_ids[q]
        fill_sixteens(table, book, queries[q], plain, factor)
        if levels:
            round_table(table, flat, levels)
        step = max(largest_magnitude(table), np.float32(1e-30)) / np.float32(_LEVELS)
        for i in range(len(flat)):
            flat_floors[i] = np.int32(flat[i] * (np.float32(1) / step) + np.float32(_ZERO))
        least = -np.float64(step) * (len(floors) * _ZERO + 1)  # one step allows for rounding
        for label in probes[q]:
            probed_by[label] = q
        flip(costs, ids)
        for p, label in enumerate(probes[q]):
            start, stop, base = lists.offsets[label], lists.offsets[label + 1], probe_costs[q, p]
            for first in range(start - start % BLOCK, stop if start < stop else 0, BLOCK):
                block = lists.interleaved[first // BLOCK]
                for i in range(BLOCK):
                    sums[i] = 0
                for pair in range(0, pairs, MOST_PAIRS):
                    add_nibbles(floors, block, pair, min(pair + MOST_PAIRS, pairs), sums)
                limit = _rounded_up(costs[0] - base - least)
                if not _any_within(sums, step, lists.biases[first : first + BLOCK], bounds, limit):
                    continue
                for entry in range(max(start, first), min(stop, first + BLOCK)):
                    if bounds[entry - first] > limit or not permits(allowed, lists.ids[entry]):
                        continue
                    if len(lists.primaries) and probed_by[lists.primaries[entry]] == q:
                        continue
                    cost = base + _sum(flat, block, _place(entry - first))
                    cost += lists.biases[entry] if len(lists.biases) else 0
                    replace_worst(costs, ids, len(ids), cost, lists.ids[entry])
                    limit = _rounded_up(costs[0] - base - least)
        sort_heap(costs, ids)


@helper
def _rounded_up(value: float) -> np.float32:
    return np.float32(value * (1 + 1e-6 if value > 0 else 1 - 1e-6))


@helper
def _any_within(sums: Host, step: float, biases: Host, bounds: Host, limit: float) -> bool:
    for i in range(BLOCK):
        bounds[i] = np.float32(sums[i]) * step
    for i in range(len(biases)):
        bounds[i] += biases[i]
    within = 0
    for i in range(BLOCK):
        within += bounds[i] <= limit
    return within > 0


@helper
def _sum(flat: Host, block: Host, place: int) -> np.float32:
    low = high = np.float32(0)
    for pair in range(len(block)):
        codes = block[pair, np.uint64(place)]
        low += flat[np.uint64(32 * pair + (codes & 15))]
        high += flat[np.uint64(32 * pair + 16 + (codes >> 4))]
    return low + high
