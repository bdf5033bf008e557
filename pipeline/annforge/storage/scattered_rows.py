"""Reads a few scattered rows of a stored column, by byte ranges of its uncompressed chunks.

A checksum covers a whole chunk, so it cannot be checked here. `verify` does that.
"""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from ..errors import DamagedIndexError
from ..kernels.arrays import Host, aligned_empty
from .arrays import Arrays
from .costs import Cost, reads
from .files import Location
from .remote import Remote
from .segments import REPAIR

_WORTH_SKIPPING = 4096  # bytes: it is quicker to read through a smaller gap between two rows
_JOINED_BY_OBSTORE = 2**20  # the same, in object storage
_CHUNKS_AT_A_TIME = 4  # in object storage, where a request mostly waits


def read_overhead(arrays: Arrays, name: str) -> int:
    """The most that `read_rows` holds beside its result."""
    first, largest = arrays.segments[name][0], max(s.file_bytes for s in arrays.segments[name])
    return 2 * largest * (_CHUNKS_AT_A_TIME if isinstance(first.folder, Remote) else 1)


def scattered_cost(arrays: Arrays, name: str, rows: float) -> Cost:
    """Of one `read_rows` at random places. On a file system, a request is a file that is opened."""
    segment, rows = arrays.segments[name][0], max(rows, 1)
    total, chunks, remote = (
        segment.shape[0],
        len(segment.chunks),
        isinstance(segment.folder, Remote),
    )
    row_bytes, touched = segment.nbytes / total, -chunks * math.expm1(-rows / chunks)
    # The gaps between the rows are exponential, and the short ones within a chunk are read.
    joined = (_JOINED_BY_OBSTORE if remote else _WORTH_SKIPPING) * rows / segment.nbytes
    long = math.exp(-joined)
    gaps = segment.nbytes * (1 - long * (1 + joined)) * (1 - touched / rows)
    size = min(segment.nbytes, rows * row_bytes + gaps)
    return reads(size, touched + remote * (rows - touched) * long)


def read_rows(arrays: Arrays, name: str, rows: Host) -> Host:
    """`rows` rise, and are distinct."""
    segments, starts = arrays.segments[name], np.cumsum([0, *arrays.lengths(name)])
    if len(rows) and rows[-1] >= starts[-1]:
        raise DamagedIndexError(f"the index is damaged: it has no row {rows[-1]}; {REPAIR}")
    out, pieces = aligned_empty((len(rows), *segments[0].shape[1:]), segments[0].dtype), []
    bounds = pairwise(np.searchsorted(rows, starts))
    for segment, start, (low, high) in zip(segments, starts, bounds, strict=False):
        chunks, places = np.divmod(rows[low:high] - start, segment.chunk_rows)
        for a, b in pairwise([*np.flatnonzero(np.diff(chunks, prepend=-1)), len(chunks)]):
            pieces.append((segment.file(int(chunks[a])), places[a:b], out[low + a : low + b]))
    if isinstance(segments[0].folder, Remote):
        with ThreadPoolExecutor(_CHUNKS_AT_A_TIME, "annforge-reader") as pool:
            list(pool.map(lambda read: _read_from_chunk(*read), pieces))
    else:
        for read in pieces:
            _read_from_chunk(*read)
    return out


def _read_from_chunk(file: Location, places: Host, out: Host) -> None:
    row_bytes = out[0].nbytes
    apart = (np.diff(places) - 1) * row_bytes >= _WORTH_SKIPPING
    starts, stops = places[np.append(True, apart)], places[np.append(apart, True)] + 1
    try:
        data = b"".join(_read_ranges(file, starts * row_bytes, stops * row_bytes))
    except FileNotFoundError:
        raise DamagedIndexError(f"the index is damaged: {file} is missing; {REPAIR}") from None
    if len(data) != (stops - starts).sum() * row_bytes:
        raise DamagedIndexError(f"the index is damaged: {file} is cut short; {REPAIR}")
    skipped = np.cumsum(starts - np.append(0, stops[:-1]))[np.cumsum(np.append(0, apart))]
    out[:] = np.frombuffer(data, out.dtype).reshape(-1, *out.shape[1:])[places - skipped]


def _read_ranges(file: Location, starts: Host, stops: Host) -> list[bytes]:
    offsets, lengths = starts.tolist(), (stops - starts).tolist()
    if isinstance(file, Remote):  # obstore joins nearby ranges into one request
        return file.ask(lambda store: store.get_ranges(file.key, starts=offsets, lengths=lengths))
    with file.open("rb", buffering=0) as opened:
        descriptor = opened.fileno()
        return [os.pread(descriptor, *each) for each in zip(lengths, offsets, strict=True)]
