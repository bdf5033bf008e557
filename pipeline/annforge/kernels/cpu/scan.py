"""Scoring the product-quantized entries of the lists that each query probes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import AdcTable, CodeLists, Host, Metric, TopK
from .exact import Coded, scan_rows
from .fast_scan import fast_scan
from .inlined.best import EVERY_ID, flip, permits, replace_worst, sort_heap
from .inlined.emit import F32, I8, I16, I32, I64, Buffer, Emitter, Value, emitted
from .inlined.tables import round_table
from .jit import helper, kernel
from .threads import in_parallel

_AT_ONCE = 8  # entries whose sums are in flight
_TABLE_DTYPES = {"float32": np.float32, "float16": np.uint16, "uint8": np.uint8}
# A half's bits, moved up by 13, are those of a float32 that is this many times smaller.
_HALF_UNIT = np.float32(2.0**-112)


def pq_biases(codes: Host, centroids: Host, labels: Host, codebook: Host, bounds: Host) -> Host:
    out = np.empty(len(codes), np.float32)

    def work(a: int, b: int) -> None:
        _biases(codes[a:b], centroids, labels[a:b], codebook, bounds, out[a:b])

    in_parallel(work, len(codes), 4096)
    return out


@kernel
def _biases(
    codes: Host, centroids: Host, labels: Host, codebook: Host, bounds: Host, out: Host
) -> None:
    for i in range(len(codes)):
        centroid, total = centroids[labels[i]], np.float32(0)
        for s in range(codes.shape[1]):
            word = codebook[codes[i, s]]
            for j in range(bounds[s], bounds[s + 1]):
                total += word[j] * (word[j] + centroid[j] + centroid[j])
        out[i] = total


def scan_lists(
    lists: CodeLists,
    adc: AdcTable,
    queries: Host,
    probes: TopK,
    best: TopK,
    allowed: Host | None = None,
) -> None:
    if _better_decoded(lists, adc, probes):
        words = np.ascontiguousarray(adc.words.transpose(0, 2, 1))
        coded = Coded(*lists[:3], adc.centroids, words=words)
        scan_rows(coded, queries, probes.ids, Metric(adc.inner_product), best, allowed)
        return
    shape, per_probe = (lists.codes.shape[1], adc.words.shape[2]), adc.per_probe(lists)
    lists = lists._replace(
        biases=np.empty(0, np.float32) if lists.biases is None else lists.biases,
        primaries=np.empty(0, np.int32) if lists.primaries is None else lists.primaries,
    )
    top, allowed = adc.top(shape[0]), EVERY_ID if allowed is None else allowed
    if lists.interleaved is not None and not (top or per_probe or adc.half_sums):
        fast_scan(lists, adc, queries, probes, best, allowed)
        return
    lists = lists._replace(interleaved=None)  # or the kernel would be compiled again
    order = np.argsort(probes.ids[:, 0])  # queries that share lists find them in the cache

    def work(start: int, stop: int) -> None:
        costs = np.empty(shape, np.float32)
        table = np.empty(shape, _TABLE_DTYPES[adc.table_dtype]) if top else costs
        probed_by = np.full(len(lists.offsets), -1)  # the spare last one stands for a primary of -1
        _scan(
            lists, allowed, adc.words, adc.centroids, adc.inner_product, adc.plain, per_probe,
            np.float32(top), adc.levels, adc.half_sums, queries, order[start:stop], *probes, costs,
            costs.reshape(-1), table, np.empty(_AT_ONCE, np.float32), probed_by, *best,
        )  # fmt: skip

    in_parallel(work, len(queries), 4)


def _better_decoded(lists: CodeLists, adc: AdcTable, probes: TopK) -> bool:
    """Products beat lookups on narrow subspaces, once enough queries share a list's decoding."""
    narrow = adc.centroids.shape[1] <= 8 * lists.codes.shape[1]
    shared = probes.ids.size >= 8 * len(adc.centroids)
    exact = adc.table_dtype == "float32" and not (adc.levels or adc.plain)
    return narrow and shared and exact and lists.primaries is None and lists.interleaved is None


@kernel
def _scan(
    lists: Any,
    allowed: Host,
    words: Host,
    centroids: Host,
    inner_product: bool,
    plain: bool,
    per_probe: bool,
    top: float,
    levels: int,
    half_sums: bool,
    queries: Host,
    order: Host,
    probe_costs: Host,
    probes: Host,
    exact: Host,
    flat: Host,
    table: Host,
    sums: Host,
    probed_by: Host,
    costs: Host,
    ids: Host,
) -> None:
    for q in order:
        ready, least, step = False, 0.0, 1.0
        for label in probes[q]:
            probed_by[label] = q
        flip(costs[q], ids[q])
        for p, label in enumerate(probes[q]):
            start, stop = lists.offsets[label], lists.offsets[label + 1]
            if start < stop and (per_probe or not ready):
                book, own = words[label % len(words)], per_probe and not inner_product
                _fill(exact, book, queries[q], centroids[label], inner_product, own, plain)
                if levels:
                    round_table(exact, flat, levels)
                least, step = _reduce(exact, table, top) if top else (0.0, 1.0)
                ready = True
            base = probe_costs[q, p] + least
            for first in range(start, stop, _AT_ONCE):
                if half_sums:
                    _add_up_halves(table, lists.codes, first, sums)
                else:
                    _add_up(table, lists.codes, first, sums)
                for entry in range(first, min(first + _AT_ONCE, stop)):
                    cost = base + step * sums[entry - first]
                    cost += lists.biases[entry] if len(lists.biases) else 0
                    if cost > costs[q, 0] or not permits(allowed, lists.ids[entry]):
                        continue
                    if len(lists.primaries) == 0 or probed_by[lists.primaries[entry]] != q:
                        replace_worst(costs[q], ids[q], ids.shape[1], cost, lists.ids[entry])
        sort_heap(costs[q], ids[q])


@helper
def _fill(
    table: Host,
    book: Host,
    query: Host,
    centroid: Host,
    inner_product: bool,
    own: bool,
    plain: bool,
) -> None:
    """-q.r for a codeword r; for L2, -2 q.r; or for one list's `own`, r.r - 2 (q - c).r.

    The cost of a `plain` codeword is its squared distance.
    """
    width, square = len(query) // len(table), np.float32(own)
    for s in range(len(table)):
        row = table[s]
        row[:] = 0
        for j in range(s * width, (s + 1) * width):
            value = query[j] - centroid[j] if own else query[j]
            factor = -value if inner_product else -(value + value)
            column = book[j if len(book) == len(query) else j - s * width]
            for code in range(len(row) if plain else 0):
                row[code] += (column[code] - value) * (column[code] - value)
            for code in range(0 if plain else len(row)):
                row[code] += column[code] * (square * column[code] + factor)


@helper
def _reduce(exact: Host, table: Host, top: float) -> tuple[float, float]:
    """Spread costs over 0..top. A sum of them stands for `least + step * sum`."""
    least, spread = 0.0, np.float32(1e-35)
    for row in exact:
        low, high = row[0], row[0]
        for code in range(len(row)):
            low, high = min(low, row[code]), max(high, row[code])
        for code in range(len(row)):
            row[code] -= low
        least, spread = least + low, max(spread, high - low)
    is_half = table.itemsize == 2
    for s in range(len(exact)):
        for code in range(exact.shape[1]):
            value = exact[s, code] / spread * top
            if is_half:
                bits = np.float32(value).view(np.int32) - (112 << 23)
                table[s, code] = (bits + 0x1000) >> 13 if bits >= 1 << 23 else 0
            else:
                table[s, code] = np.int32(value + np.float32(0.5))
    return least, np.float64(spread) / top / (_HALF_UNIT if is_half else 1)


def _adder(half_sums: bool) -> Any:
    def add_up(e: Emitter, table: Buffer, codes: Buffer, first: Value, sums: Buffer) -> None:
        """Written out, since LLVM would turn the lookups into gathers, which are slower."""
        last = e.add(codes.shape[0], -1)
        entries = (e.call("llvm.smin.i64", I64, e.add(first, i), last) for i in range(_AT_ONCE))
        rows = [e.address(codes, entry) for entry in entries]
        totals = [e.variable(F32(0)) for _ in rows]
        with e.loop(0, codes.shape[1]) as s:
            costs = e.address(table, s)
            for row, total in zip(rows, totals, strict=True):
                code = e.ir.zext(e.load(e.offset(row, s), I8), I64)
                value = e.load(e.offset(costs, code), table.element)
                if table.element == I16:
                    value = e.ir.bitcast(e.ir.shl(e.ir.zext(value, I32), I32(13)), F32)
                elif table.element == I8:
                    value = e.ir.uitofp(value, F32)
                value = e.ir.fadd(e.ir.load(total), value)
                if half_sums:
                    bits = e.ir.add(e.ir.bitcast(value, I32), I32(0x1000))
                    value = e.ir.bitcast(e.ir.and_(bits, I32(-0x2000)), F32)
                e.ir.store(value, total)
        for i, total in enumerate(totals):
            e.store(e.address(sums, i), e.ir.load(total))

    return emitted()(add_up)


_add_up, _add_up_halves = _adder(False), _adder(True)
