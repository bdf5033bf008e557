"""Faiss's inverted lists: each list's codes, and then its ids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ...indexes.ivf.sq import ScalarCodes
from ...kernels import active_kernels
from ...kernels.arrays import Host
from ...storage.blocks import Blocks
from ...storage.columns import LIST_IDS
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.lists import Lists
from ...storage.requests import read_ahead
from ..parts import Part, bytes_within
from ..rows import stored_rows
from .fields import less_centre

_ID_BYTES = 8
_MOST_CHUNKS = 8  # in a batch


def lists_part(index: StoredIndex, code_bytes: int, as_floats: bool, centred: bool) -> Part:
    size = index.manifest.rows * (code_bytes + _ID_BYTES)
    part = Part(size, partial(_contents, index, code_bytes, as_floats, centred))
    return part.reading(index, "list_codes", _id_column(index))


def batch_bytes(index: StoredIndex) -> int:
    runs = index.segments.get("list_codes")
    return _batches(index).size * (runs[0].nbytes // runs[0].shape[0] + 16) if runs else 0


def _batches(index: StoredIndex) -> Blocks:
    """Each reads a range of every run, in whole chunks, so with more runs they are longer."""
    runs = index.segments["list_codes"]
    chunks = min(2 * len(runs) - 1, _MOST_CHUNKS)
    return Blocks(index.manifest.rows, chunks * max(run.chunk_rows for run in runs))


def _contents(
    index: StoredIndex, code_bytes: int, as_floats: bool, centred: bool, start: int, stop: int
) -> Iterator[Host]:
    """Any range of bytes holds one range of all the codes, and one of all the ids."""
    lists, rows = Lists.stored(index.arrays), index.manifest.rows
    made = partial(_floats if as_floats else _codes, index, lists)
    made = partial(less_centre, index, made) if as_floats and centred else made
    codes = Part.of_rows(rows, code_bytes, made)
    ids = Part.of_rows(rows, _ID_BYTES, partial(_ids, index, lists))
    bounds = np.append(0, np.outer(np.diff(lists.offsets), [code_bytes, _ID_BYTES]).cumsum())
    before, lengths = (np.diff(bounds.clip(*ends)) for ends in ((0, start), (start, stop)))
    firsts, counts = (each.reshape(-1, 2).sum(axis=0).tolist() for each in (before, lengths))
    sides = zip((codes, ids), firsts, counts, strict=True)
    return _in_turn([bytes_within([part], at, at + count) for part, at, count in sides], lengths)


def _in_turn(streams: Sequence[Iterator[Host]], lengths: Host) -> Iterator[Host]:
    """Takes each of these numbers of bytes, from each stream in turn."""
    left = [np.empty(0, np.uint8)] * len(streams)
    for turn in np.flatnonzero(lengths).tolist():
        side, wanted = turn % len(streams), int(lengths[turn])
        while wanted > len(left[side]):
            yield left[side]
            wanted, left[side] = wanted - len(left[side]), next(streams[side])
        yield left[side][:wanted]
        left[side] = left[side][wanted:]


def _entries(name: str, index: StoredIndex, lists: Lists, start: int, stop: int) -> Iterator[Host]:
    batches, first = _batches(index), index.segments[name][0]
    held = batches.size * first.nbytes // first.shape[0]
    return read_ahead(
        lambda batch: lists.read([name], *batch)[name], batches.cover(start, stop), index.path, held
    )


_codes = partial(_entries, "list_codes")


def _floats(index: StoredIndex, lists: Lists, start: int, stop: int) -> Iterator[Host]:
    manifest = index.manifest
    quantized = manifest.kind == "ivf-sq"
    codec = ScalarCodes(active_kernels(), manifest.params, index.arrays.read) if quantized else None
    for batch in _codes(index, lists, start, stop):
        for first, last in Blocks(len(batch), manifest.block_rows):
            if codec:
                yield codec.decode(batch[first:last], lists.labels(start + first, start + last))
            else:
                yield stored_rows(batch[first:last], manifest.metric, np.dtype(np.float32))
        start += len(batch)


def _ids(index: StoredIndex, lists: Lists, start: int, stop: int) -> Iterator[Host]:
    stored = _entries(_id_column(index), index, lists, start, stop)
    return stored if index.manifest.ids else map(Ids(index).positions, stored)


def _id_column(index: StoredIndex) -> str:
    return LIST_IDS if index.manifest.ids == "int64" else "list_rows"
