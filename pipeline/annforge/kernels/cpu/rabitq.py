"""RaBitQ: encoding rotated residuals, and scanning their codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Host, QuantizedVectors, TopK, aligned_empty, round_up
from ..rabitq import NORM, SCALE, SIGN_SCALE, RabitqLists, code_bytes, tried_ranges
from .inlined.best import EVERY_ID, permits, push
from .inlined.emit import as_float
from .inlined.isa import PANEL
from .inlined.packing import pack_for_products, padded_rows, panels, room_for
from .inlined.strips import Packed
from .inlined.tiles import tabulate
from .jit import helper, kernel
from .list_jobs import TILE, by_list
from .threads import in_parallel

_HALF, _TINY = np.float32(0.5), np.float32(1e-37)


def rabitq_encode(residuals: Host, bits: int) -> tuple[Host, Host]:
    count, dim = residuals.shape
    codes = np.empty((count, sum(code_bytes(dim, bits))), np.uint8)
    factors = np.empty((count, 3), np.float32)

    def work(a: int, b: int) -> None:
        fields, rows = np.zeros(round_up(dim, 8), np.uint8), residuals[a:b]
        _encode(
            rows, rows.view(np.int32), bits, *tried_ranges(bits), np.empty(dim, np.float32), fields,
            fields.view(np.uint64), codes[a:b], factors[a:b],
        )  # fmt: skip

    in_parallel(work, count, 2**17 // dim + 1)
    return codes, factors


@kernel
def _encode(
    rows: Host,
    as_integers: Host,
    bits: int,
    reach: float,
    ratios: Host,
    sizes: Host,
    fields: Host,
    words: Host,
    codes: Host,
    factors: Host,
) -> None:
    """A row is measured against its largest value, so that this works at any scale."""
    dim, levels = rows.shape[1], 1 << bits - 1
    top = np.float32(levels - 1)
    for i in range(len(rows)):
        row, most = rows[i], np.int32(0)
        for j in range(dim):
            most = max(most, np.int32(as_integers[i, j] & 0x7FFFFFFF))
        largest = max(as_float(most), _TINY)
        total, square, unit = np.float32(0), np.float32(0), np.float32(1) / largest
        for j in range(dim):
            sizes[j] = size = abs(row[j]) * unit
            total, square = total + size, square + size * size
            fields[j] = row[j] > 0
        for word in range(len(words)):  # the product gathers the eight bits in its top byte
            codes[i, word] = words[word] * np.uint64(0x0102040810204080) >> np.uint64(56)
        along, finest, best = _HALF * total, np.float32(0), np.float32(0)
        usual = np.float32(levels) / max(min(np.float32(1), reach * np.sqrt(square / dim)), _TINY)
        for ratio in ratios[: len(ratios) if bits > 1 else 0]:
            fineness = np.float32(usual / ratio)
            product, length = _fit(sizes, fineness, top)
            if product * product > best * length:
                along, finest, best = product, fineness, product * product / length
        if bits > 1:
            for j in range(dim):
                level = np.int32(min(sizes[j] * finest, top))
                fields[j] = level if row[j] > 0 else levels - 1 - level
            _pack_fields(words, bits - 1, codes[i, len(words) :])
        factors[i, NORM] = largest * np.sqrt(square)
        factors[i, SCALE] = largest * (square / max(along, _TINY))
        factors[i, SIGN_SCALE] = largest * (square / max(total, _TINY))


@helper
def _fit(sizes: Host, fineness: float, top: float) -> tuple[np.float32, np.float32]:
    """A code's product with its row, and with itself."""
    product = length = np.float32(0)
    for j in range(len(sizes)):
        value = np.float32(np.int32(min(sizes[j] * fineness, top))) + _HALF
        product, length = product + value * sizes[j], length + value * value
    return product, length


@helper
def _pack_fields(words: Host, bits: int, out: Host) -> None:
    """Closes the gaps in each word: between its bytes, then their pairs, then its halves."""
    bytes_, pairs, half = (
        np.uint64(0xFF00FF00FF00FF),
        np.uint64(0xFFFF0000FFFF),
        np.uint64(2**32 - 1),
    )
    for at in range(len(words)):
        word = words[at]
        word = word & bytes_ | (word & ~bytes_) >> np.uint64(8 - bits)
        word = word & pairs | (word & ~pairs) >> np.uint64(16 - 2 * bits)
        word = word & half | (word & ~half) >> np.uint64(32 - 4 * bits)
        for byte in range(min(bits, len(out) - at * bits)):
            out[np.uint64(at * bits + byte)] = word >> np.uint64(8 * byte)


def scan_rabitq(
    lists: RabitqLists,
    centroids: Host,
    queries: Host,
    probes: TopK,
    least: float,
    best: TopK,
    allowed: Host | None = None,
) -> None:
    dim, numbers = queries.shape[1], np.arange(TILE, dtype=np.int32)

    def scan(jobs: Host, asking: Host, found: TopK) -> None:
        rows = QuantizedVectors(padded_rows(TILE, dim, np.float32), dim)
        _scan(
            lists, EVERY_ID if allowed is None else allowed, jobs, asking, centroids, queries,
            probes.costs.reshape(-1), float(least), *found, numbers, rows.values,
            room_for(TILE, rows), room_for(TILE, rows), aligned_empty((TILE, PANEL), np.float32),
            np.empty(TILE, np.int64), np.empty((3, TILE)),
        )  # fmt: skip

    by_list(scan, lists.offsets, probes.ids.reshape(-1, 1), dim, best)


@kernel
def _scan(
    lists: Any,
    allowed: Host,
    jobs: Host,
    asking: Host,
    centroids: Host,
    queries: Host,
    probe_costs: Host,
    least: float,
    costs: Host,
    ids: Host,
    numbers: Host,
    buffer: Host,
    asked: Packed,
    rows: Packed,
    table: Host,
    entries: Host,
    held: Host,
) -> None:
    """A tile of codes is decoded once for all the queries that probe its list."""
    n_probes, scales, biases, scores = len(probe_costs) // len(queries), held[0], held[1], held[2]
    for job in range(len(jobs)):
        label, entry, stop, first, last = jobs[job]
        for t in range(last - first):
            query, centroid = queries[asking[first + t] // n_probes], centroids[label]
            for j in range(len(query)):
                buffer[t, j] = query[j] - centroid[j]
        pack_for_products(buffer, numbers[: last - first], asked)
        while entry < stop:
            count = 0
            while entry < stop and count < TILE:
                if permits(allowed, lists.ids[entry]):
                    _decode(lists.signs[entry], lists.extra[entry], lists.bits, buffer[count])
                    scales[count], biases[count] = lists.scales[entry] / -2, lists.biases[entry]
                    entries[count], count = entry, count + 1
                entry += 1
            pack_for_products(buffer, numbers[:count], rows)
            for panel in range(panels(count)):
                tabulate(table, 0, rows, panel, asked, last - first)  # which gives -2 q.x
                at, lanes = np.uint64(panel * PANEL), min(PANEL, count - panel * PANEL)
                for t in range(last - first):
                    q, base = asking[first + t] // n_probes, probe_costs[asking[first + t]]
                    hopeful, limit = 0, costs[q, -1]
                    for lane in range(lanes):
                        place = at + np.uint64(lane)
                        scores[lane] = biases[place] + scales[place] * table[t, lane]
                    for lane in range(lanes):
                        hopeful += base + scores[lane] <= limit
                    for lane in range(lanes if hopeful else 0):
                        id_ = lists.ids[entries[panel * PANEL + lane]]
                        push(costs[q], ids[q], max(least, base + scores[lane]), id_)


@helper
def _decode(signs: Host, extra: Host, bits: int, out: Host) -> None:
    levels = np.float32(1 << bits - 1)
    for byte in range(len(signs)):
        eight = np.int32(signs[byte])
        for bit in range(8):
            out[np.uint64(8 * byte + bit)] = _HALF if eight & 1 << bit else _HALF - levels
    for j in range(len(extra)):
        out[j] += np.float32(extra[j])
