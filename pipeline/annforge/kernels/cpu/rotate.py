"""Rotations: by any matrix, and by rounds of random signs and Walsh-Hadamard transforms."""

from __future__ import annotations

import numpy as np

from ..arrays import Host, QuantizedVectors, aligned_empty
from .inlined.emit import F32, FLOATS, Buffer, Emitter, Value, emitted
from .inlined.isa import LANES, PANEL
from .inlined.packing import pack_for_products, padded_rows, panels, room_for
from .inlined.strips import Packed, transpose, transposed
from .inlined.tiles import tabulate
from .jit import helper, kernel
from .threads import in_parallel

_ROWS = 2 * PANEL  # that meet all the columns before the next ones do


def multiply(rows: Host, columns: Host) -> Host:
    dim, out = rows.shape[1], np.empty((len(rows), len(columns)), np.float32)
    halved = QuantizedVectors(padded_rows(len(columns), dim, np.float32), dim)
    np.multiply(columns, np.float32(-0.5), out=halved.values[:, :dim])  # a tile holds -2 q.x
    packed, numbers = room_for(len(columns), halved), np.arange(_ROWS + len(columns), dtype="i4")
    _pack(halved.values, numbers[: len(columns)], packed)

    def work(a: int, b: int) -> None:
        table = aligned_empty((_ROWS, len(packed.norms)), np.float32)
        scratch = padded_rows(_ROWS, dim, np.float32), room_for(_ROWS, halved), table
        _multiply(rows[a:b], packed, numbers, *scratch, out[a:b])

    in_parallel(work, len(rows), max(_ROWS, 2**24 // columns.size))
    return out


@kernel
def _pack(values: Host, ids: Host, into: Packed) -> None:
    pack_for_products(values, ids, into)


@kernel
def _multiply(
    rows: Host, columns: Packed, numbers: Host, buffer: Host, some: Packed, table: Host, out: Host
) -> None:
    for first in range(0, len(rows), _ROWS):
        count = min(_ROWS, len(rows) - first)
        for i in range(count):
            for j in range(rows.shape[1]):
                buffer[i, j] = rows[first + i, j]
        pack_for_products(buffer, numbers[:count], some)
        for panel in range(panels(out.shape[1])):
            tabulate(table, panel * PANEL, columns, panel, some, count)
        for i in range(count):
            for j in range(out.shape[1]):
                out[first + i, j] = table[i, j]


def rotate(vectors: Host, origins: Host, labels: Host, signs: Host, inverse: bool = False) -> Host:
    dim, out = vectors.shape[1], np.empty(vectors.shape, np.float32)
    window, numbers = 1 << dim.bit_length() - 1, np.arange(LANES, dtype=np.int32)

    def work(a: int, b: int) -> None:
        rows = padded_rows(LANES, dim, np.float32)
        scratch = numbers, rows, room_for(LANES, QuantizedVectors(rows, dim))
        _rotate(vectors[a:b], origins, labels[a:b], signs, inverse, window, *scratch, out[a:b])

    in_parallel(work, len(vectors), 2**18 // dim + 1)
    return out


@kernel
def _rotate(
    vectors: Host,
    origins: Host,
    labels: Host,
    signs: Host,
    inverse: bool,
    window: int,
    numbers: Host,
    rows: Host,
    packed: Packed,
    out: Host,
) -> None:
    """A lane for each row, so that every step takes whole vectors."""
    dim, strip = vectors.shape[1], packed.strips[0]
    halves = dim // 2 if window < dim else 0
    for first in range(0, len(vectors), LANES):
        count = min(LANES, len(vectors) - first)
        for i in range(count):
            row, origin = vectors[first + i], origins[labels[first + i]]
            for j in range(dim):
                rows[i, j] = np.float32(row[j]) - origin[j]
        transpose(rows, numbers[:count], 0, packed, 0)
        for step in range(3 * len(signs)):  # each undoes itself
            turn, which = divmod(3 * len(signs) - 1 - step if inverse else step, 3)
            if which == 0:
                _flip(strip, signs[turn])
            elif which == 1:
                _hadamard(strip, turn % 2 * (dim - window), window)
            else:
                _butterflies(strip, 0, dim - halves, halves)
        _untranspose(strip, rows, dim)
        for i in range(count):
            for j in range(dim):
                out[first + i, j] = rows[i, j]


@helper
def _hadamard(strip: Host, first: int, size: int) -> None:
    gap = 1
    while gap < size:
        at = first
        while at < first + size:
            _butterflies(strip, at, at + gap, gap)
            at += 2 * gap
        gap *= 2


@emitted()
def _butterflies(e: Emitter, strip: Buffer, low: Value, high: Value, count: Value) -> None:
    root = e.splat(F32(float(np.float32(0.5**0.5))))
    with e.loop(0, count) as i:
        places = [e.address(strip, e.add(side, i)) for side in (low, high)]
        a, b = (e.load(place, FLOATS) for place in places)
        for place, combine in zip(places, (e.ir.fadd, e.ir.fsub), strict=True):
            e.store(place, e.ir.fmul(combine(a, b), root))


@emitted()
def _flip(e: Emitter, strip: Buffer, signs: Buffer) -> None:
    with e.loop(0, signs.shape[0]) as j:
        place, sign = e.address(strip, j), e.splat(e.load(e.address(signs, j), F32))
        e.store(place, e.ir.fmul(e.load(place, FLOATS), sign))


@emitted()
def _untranspose(e: Emitter, strip: Buffer, rows: Buffer, dim: Value) -> None:
    with e.loop(0, dim, LANES) as j:
        block = [e.load(e.address(strip, e.add(j, i)), FLOATS) for i in range(LANES)]
        for i, vector in enumerate(transposed(e, block)):
            e.store(e.address(rows, i, j), vector)
