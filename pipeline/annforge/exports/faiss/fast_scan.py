"""FastScan's lists: each list's ids, and then its 4-bit codes in blocks of 32 rows."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...kernels.arrays import Host
from ...storage.lists import Lists
from ..parts import Part
from .lists import ID_BYTES, Entries, interleaved, list_sizes

BLOCK_ROWS = 32
_NO_CODE_SIZE = 2**64 - 1


def block_lists(entries: Entries, scanned_bytes: int, is_built: bool) -> list[Part]:
    """Only the first `scanned_bytes` of a code are interleaved. The rest follow them in a block."""
    rows, lists = entries.index.manifest.rows, entries.index.manifest.params["n_lists"]
    blocks = rows // BLOCK_ROWS + min(rows, lists // 2 + 1)  # a list's last block is half empty
    blocks = int(_block_counts(list_sizes(entries.index)).sum()) if is_built else blocks
    block_bytes = BLOCK_ROWS * entries.code_bytes
    size = 16 * lists + ID_BYTES * rows + blocks * block_bytes
    return [
        Part.of(b"ilbl", struct.pack("<4Q", lists, _NO_CODE_SIZE, BLOCK_ROWS, block_bytes)),
        entries.part(size, partial(_contents, entries, scanned_bytes)),
    ]


def _block_counts(sizes: Host) -> Host:
    return -(-sizes // BLOCK_ROWS)


def _contents(entries: Entries, scanned_bytes: int, start: int, stop: int) -> Iterator[Host]:
    lists, block_bytes = Lists.stored(entries.index.arrays), BLOCK_ROWS * entries.code_bytes
    sizes = np.diff(lists.offsets)
    blocks, eight = _block_counts(sizes), np.full(len(sizes), 8)
    codes = partial(_blocks, entries, scanned_bytes, lists)
    sides = [
        Part.made(8 * len(sizes), lambda: sizes),
        entries.ids(lists),
        Part.made(8 * len(sizes), lambda: blocks * block_bytes),
        Part.of_rows(int(blocks.sum()), block_bytes, codes),
    ]
    lengths = np.column_stack([eight, ID_BYTES * sizes, eight, blocks * block_bytes])
    return interleaved(sides, lengths, start, stop)


def _blocks(
    entries: Entries, scanned_bytes: int, lists: Lists, first: int, last: int
) -> Iterator[Host]:
    """A slot is a place in a block. A block that a batch leaves unfinished waits for the next."""
    slots = BLOCK_ROWS * np.append(0, _block_counts(np.diff(lists.offsets)).cumsum())

    def moved(places: Host, old: Host, new: Host) -> Host:
        labels = old.searchsorted(places, "right") - 1
        return new[labels] + places - old[labels]

    at, stop = moved(BLOCK_ROWS * np.array([first, last]), slots, lists.offsets).tolist()
    left = np.empty((0, entries.code_bytes), np.uint8)
    for batch in entries.codes(lists, at, stop):
        codes = np.concatenate([left, batch])
        places = moved(np.arange(at, at + len(codes) + 1), lists.offsets, slots)
        places -= places[0]
        padded = np.zeros((places[-1] // BLOCK_ROWS * BLOCK_ROWS, entries.code_bytes), np.uint8)
        done = int(places.searchsorted(len(padded)))
        padded[places[:done]], left, at = codes[:done], codes[done:], at + done
        if done:
            yield _packed(padded.reshape(-1, BLOCK_ROWS, entries.code_bytes), scanned_bytes)


def _packed(blocks: Host, scanned_bytes: int) -> Host:
    """A subspace takes 16 bytes. Byte 2 i + j has row i + 8 j, and above it the row 16 further."""
    count, scanned = len(blocks), blocks[:, :, :scanned_bytes]
    low, high = scanned.reshape(count, 2, 2, 8, -1).transpose(1, 0, 4, 3, 2)
    pairs = np.stack([low & 15 | high << 4, low >> 4 | high & 240], axis=2)
    return np.hstack([pairs.reshape(count, -1), blocks[:, :, scanned_bytes:].reshape(count, -1)])
