"""Scalar and product quantization: the nearest codes, and the sums that train codewords.

A codebook is (codewords, dim): subspace s takes columns `bounds[s]:bounds[s + 1]`.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Host, QuantizedVectors, aligned_empty
from ..scales import LARGEST_WORD, RESIDUAL_REACH, scale_to
from .inlined.emit import as_float
from .inlined.isa import ISA, LANES, PANEL
from .inlined.packing import FAR, columns, pack, padded_rows, room_for
from .inlined.selection import TARGETS, select
from .inlined.strips import Packed, measure, transpose
from .inlined.words import nearest_word
from .jit import helper, kernel
from .threads import by_owner, in_parallel

_CHOICES = 4  # noise shaping picks among this many nearest codewords
_SWEEPS = 4


def sq_encode(vectors: Host, origins: Host, labels: Host, scales: Host) -> Host:
    codes, factors = np.empty(vectors.shape, np.uint8), 1 / scales

    def work(a: int, b: int) -> None:
        _round(vectors[a:b], origins, labels[a:b], factors, codes[a:b])

    in_parallel(work, len(codes), 4096)
    return codes


@kernel
def _round(vectors: Host, origins: Host, labels: Host, factors: Host, codes: Host) -> None:
    for i in range(len(vectors)):
        origin = origins[labels[i]]
        for j in range(vectors.shape[1]):
            value = (np.float32(vectors[i, j]) - origin[j]) * factors[j]
            codes[i, j] = np.uint8(np.rint(max(np.float32(0), min(np.float32(255), value))))


def pq_encode(
    vectors: Host, centroids: Host, labels: Host, codebook: Host, bounds: Host, eta: float = 1.0
) -> Host:
    (count, dim), subspaces = vectors.shape, len(bounds) - 1
    scale = np.float32(scale_to(LARGEST_WORD, np.abs(codebook).max()))
    codebook = codebook * scale
    limit = np.float32(RESIDUAL_REACH * np.abs(codebook).max())
    codewords = QuantizedVectors(padded_rows(len(codebook), dim, np.float32), dim)
    codewords.values[:, :dim] = codebook
    book = room_for(len(codebook), codewords)
    numbers = np.arange(max(PANEL, len(codebook)), dtype=np.int32)
    norms = np.full((subspaces, len(book.norms)), FAR)
    _pack_codebook(codewords.values, numbers[: len(codebook)], bounds, book, norms)
    scaled = np.zeros((dim, len(book.norms)), np.float32)
    scaled[:, : len(codebook)] = -2 * codebook.T
    codes = np.empty((count, subspaces), np.uint8)
    choices = 1 if eta == 1 else min(_CHOICES, len(codebook))

    def work(start: int, stop: int) -> None:
        best = aligned_empty((subspaces, choices, PANEL), np.int32)
        _encode(
            vectors[start:stop], centroids, labels[start:stop], codebook, bounds, np.float32(eta),
            scale, limit, book, scaled, norms, numbers,
            padded_rows(PANEL, dim, np.float32), room_for(PANEL, codewords),
            best, np.empty(best.shape, np.float32), np.empty((subspaces, PANEL), np.int32),
            np.empty((3, PANEL), np.float32), codes[start:stop],
        )  # fmt: skip

    in_parallel(work, count, max(1024, 2**18 // dim))  # short slices only contend for the GIL
    return codes


@kernel
def _pack_codebook(codewords: Host, ids: Host, bounds: Host, book: Packed, norms: Host) -> None:
    pack(codewords, ids, book)
    for s in range(len(norms)):
        for strip in range(len(book.strips)):
            measure(columns(book, book.norms, bounds[s], bounds[s + 1]), strip)
        for code in range(len(ids)):
            norms[s, code] = book.norms[code]


@kernel
def _encode(
    vectors: Host,
    centroids: Host,
    labels: Host,
    codebook: Host,
    bounds: Host,
    eta: float,
    scale: float,
    limit: float,
    book: Packed,
    scaled: Host,
    book_norms: Host,
    numbers: Host,
    residuals: Host,
    rows: Packed,
    best: Host,
    along: Host,
    picks: Host,
    scratch: Host,
    codes: Host,
) -> None:
    for first in range(0, len(vectors), PANEL):
        count = min(PANEL, len(vectors) - first)
        for i in range(count):
            row, centroid = vectors[first + i], centroids[labels[first + i]]
            for j in range(len(row)):
                residuals[i, j] = max(
                    -limit, min(limit, (np.float32(row[j]) - centroid[j]) * scale)
                )
        for strip in range(ISA.strips):
            transpose(residuals, numbers[:count], strip * LANES, rows, strip)
        for s in range(len(best)):
            low, high = bounds[s], bounds[s + 1]
            part = columns(rows, rows.norms, low, high)
            for strip in range(ISA.strips):
                measure(part, strip)
            if best.shape[1] == 1:
                nearest_word(best[s], rows.strips, rows.norms, scaled, book_norms[s], low, high)
            else:
                select(best[s], part, 0, columns(book, book_norms[s], low, high), len(codebook))
        if best.shape[1] > 1:
            _errors_along(vectors[first : first + count], residuals, codebook, bounds, best, along)
            _shape_noise(best, along, eta, picks, scratch)
        for i in range(count):
            for s in range(len(best)):
                codes[first + i, s] = best[s, 0, i] & 0xFF


@helper
def _errors_along(
    vectors: Host, residuals: Host, codebook: Host, bounds: Host, best: Host, along: Host
) -> None:
    """Each choice's error in the direction of the row itself."""
    for i in range(len(vectors)):
        row, square = vectors[i], 0.0
        for j in range(len(row)):
            square += np.float64(row[j]) ** 2
        scale = np.float32(1 / np.sqrt(max(square, 1e-74)))
        for s in range(len(best)):
            for choice in range(best.shape[1]):
                along[s, choice, i] = 0
            column = np.uint32(bounds[s])  # unsigned, so that no index is checked for wrapping
            while column < bounds[s + 1]:
                direction, residual = np.float32(row[column]) * scale, residuals[i, column]
                for choice in range(best.shape[1]):
                    error = residual - codebook[best[s, choice, i] & 0xFF, column]
                    along[s, choice, i] += error * direction
                column = np.uint32(column + 1)


@helper
def _shape_noise(best: Host, along: Host, eta: float, picks: Host, scratch: Host) -> None:
    """Lower |error|^2 + (eta - 1) |error along the row|^2, one subspace at a time.

    A lane per row, so that it vectorises. The picked codewords end up in `best[:, 0]`.
    """
    total, others, least = scratch[0], scratch[1], scratch[2]
    extra = eta - np.float32(1)
    total[:] = 0
    for s in range(len(best)):
        for lane in range(PANEL):
            total[lane] += along[s, 0, lane]
            picks[s, lane] = best[s, 0, lane]
    for _ in range(_SWEEPS):
        for s in range(len(best)):
            for choice in range(best.shape[1]):
                for lane in range(PANEL):
                    held, rest = best[s, choice, lane] == picks[s, lane], others[lane]
                    others[lane] = total[lane] - along[s, choice, lane] if held else rest
            least[:] = np.inf
            for choice in range(best.shape[1]):
                for lane in range(PANEL):
                    tagged, moved = best[s, choice, lane], others[lane] + along[s, choice, lane]
                    loss = as_float(tagged & -TARGETS) + extra * moved * moved
                    better, before = loss < least[lane], (least[lane], total[lane], picks[s, lane])
                    least[lane] = loss if better else before[0]
                    total[lane] = moved if better else before[1]
                    picks[s, lane] = tagged if better else before[2]
    for s in range(len(best)):
        for lane in range(PANEL):
            best[s, 0, lane] = picks[s, lane]


def pq_seeds(vectors: Host, bounds: Host, draws: Host) -> Host:
    words = np.empty((len(draws), vectors.shape[1]), np.float32)
    gaps, scores = np.empty((2, len(vectors)), np.float32)
    by_column = np.ascontiguousarray(vectors.T, np.float32)
    _seed(by_column, bounds, draws, gaps, scores, scores.view(np.int32), words)
    return words


@kernel
def _seed(
    by_column: Host, bounds: Host, draws: Host, gaps: Host, scores: Host, bits: Host, words: Host
) -> None:
    """`bits` are the scores as integers, whose maximum vectorises."""
    rows = len(gaps)
    for s in range(len(bounds) - 1):
        gaps[:] = 1
        for word in range(len(words)):
            for i in range(rows):
                scores[i] = gaps[i] * draws[word, i]
            most, pick = bits[0], 0
            for i in range(rows):
                most = max(most, bits[i])
            while bits[pick] != most:
                pick += 1
            scores[:] = 0
            for j in range(bounds[s], bounds[s + 1]):
                column = by_column[j]
                words[word, j] = value = column[pick]
                for i in range(rows):
                    scores[i] += (column[i] - value) * (column[i] - value)
            for i in range(rows):
                gaps[i] = gaps[i] if word and gaps[i] < scores[i] else scores[i]


def pq_sums(vectors: Host, codes: Host, bounds: Host, codewords: int) -> tuple[Host, Host]:
    sums = np.zeros((vectors.shape[1], codewords))
    counts = np.zeros((codes.shape[1], codewords), np.int64)
    subspace = np.repeat(np.arange(len(counts), dtype=np.uint32), np.diff(bounds))
    by_owner(
        lambda a, b: _sums(vectors, codes, bounds, subspace, a, b, sums, counts),
        len(counts),
        len(codes),
    )
    return sums.T, counts.T


@kernel
def _sums(
    vectors: Host,
    codes: Host,
    bounds: Host,
    subspace: Host,
    low: int,
    high: int,
    sums: Host,
    counts: Host,
) -> None:
    """Row by row, so that no sum waits for the one before it. Unsigned indexes need no check."""
    first, stop = np.uint64(bounds[low]), np.uint64(bounds[high])
    for i in range(len(vectors)):
        row, own = vectors[i], codes[i]
        for s in range(np.uint64(low), np.uint64(high)):
            counts[s, own[s]] += 1
        for j in range(first, stop):
            sums[j, own[subspace[j]]] += row[j]
