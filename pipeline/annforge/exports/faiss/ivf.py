"""IndexIVFFlat, IndexIVFScalarQuantizer and IndexIVFPQ."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from ...errors import notice
from ...indexes import kind_named
from ...indexes.ivf.params import DEFAULT_PROBES
from ...kernels.arrays import Host, ceil_div
from ...storage.blocks import Blocks
from ...storage.columns import LIST_IDS
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.lists import Lists
from ..diskann import stored_rows
from ..format import PART_BYTES, Export, Part
from .fields import count, flat_tag, header, index_header, vector

_SQ_TYPES = {8: 0, 16: 4}
_BY_RESIDUAL, _NO_DIRECT_MAP = b"\1", b"\0" + count(0)


def ivf_parts(export: Export) -> list[Part]:
    """A part holds the whole lists that start within its range of entries."""
    index, (tag, code_bytes) = export.index, _code_type(export.index)
    entry_bytes, head = code_bytes + 8, partial(_head, index, tag, code_bytes)
    model = (index.segments.get(name) for name in kind_named(index.manifest.kind).model)
    head_bytes = sum(segments[0].nbytes for segments in model if segments)
    parts = [Part(head_bytes, head, partial(_total_bytes, head))]
    for start, stop in Blocks(index.manifest.rows, max(1, PART_BYTES // entry_bytes)):
        contents = partial(_lists, index, tag == b"IwFl", start, stop)
        measure = partial(_list_bytes, index, entry_bytes, start, stop)
        parts.append(Part((stop - start) * entry_bytes, contents, measure))
    return parts


def _code_type(index: StoredIndex) -> tuple[bytes, int]:
    """The index's tag, and the bytes of a code."""
    params, dim = index.manifest.params, index.manifest.dim
    if index.manifest.kind == "ivf-pq":
        return b"IwPQ", ceil_div(params["pq_dim"] * params["pq_bits"], 8)
    if index.manifest.kind == "ivf-sq":
        if params["sq_bits"] == 8 or (index.arrays.read("grid")[1] == 1).all():
            return b"IwSq", dim * params["sq_bits"] // 8
        notice("these values are out of the range of Faiss's float16, so it gets them as float32")
    return b"IwFl", 4 * dim


def _head(index: StoredIndex, tag: bytes, code_bytes: int) -> Iterator[bytes]:
    """All that comes before the lists' contents."""
    manifest, centroids = index.manifest, index.arrays.read("centres")
    if "rotation" in index.arrays:
        centroids = centroids @ index.arrays.read("rotation")
    lists, dim = centroids.shape
    probes = min(manifest.search.get("n_probes", DEFAULT_PROBES), lists)
    probing = "ip" if manifest.metric == "ip" else "l2"
    yield index_header(tag, manifest, dim) + count(lists) + count(probes)
    yield from (header(flat_tag(probing), dim, lists, probing), vector(centroids), _NO_DIRECT_MAP)
    if tag == b"IwPQ":
        yield _product_quantizer(index, code_bytes)
    if tag == b"IwSq":
        yield _scalar_quantizer(index, code_bytes)
    sizes = np.diff(Lists.stored(index.arrays).offsets)
    yield b"ilar" + count(lists) + count(code_bytes) + b"full" + vector(sizes)


def _product_quantizer(index: StoredIndex, code_bytes: int) -> bytes:
    codebook, params = index.arrays.read("codebook"), index.manifest.params
    sizes = struct.pack("<4Q", code_bytes, codebook.shape[1], params["pq_dim"], params["pq_bits"])
    codewords = codebook.reshape(len(codebook), params["pq_dim"], -1).transpose(1, 0, 2)
    return _BY_RESIDUAL + sizes + vector(codewords)


def _scalar_quantizer(index: StoredIndex, code_bytes: int) -> bytes:
    (lows, steps), bits = index.arrays.read("grid"), index.manifest.params["sq_bits"]
    ranges = np.append(lows - steps / 2, 255 * steps)
    fields = struct.pack("<iifQQ", _SQ_TYPES[bits], 0, 0, index.manifest.dim, code_bytes)
    return fields + vector(ranges if bits == 8 else ranges[:0]) + count(code_bytes) + _BY_RESIDUAL


def _total_bytes(contents: Callable[[], Iterator[bytes]]) -> int:
    return sum(map(len, contents()))


def _list_bounds(lists: Lists, start: int, stop: int) -> Host:
    """The offsets of the lists that start in a range of entries, and where the last one ends."""
    first, last = lists.offsets.searchsorted([start, stop])
    return np.unique(lists.offsets[first : last + 1])


def _list_bytes(index: StoredIndex, entry_bytes: int, start: int, stop: int) -> int:
    return entry_bytes * int(np.ptp(_list_bounds(Lists.stored(index.arrays), start, stop)))


def _cuts(offsets: Host, most: int) -> Host:
    """Cuts lists into batches of under twice `most` entries. A longer list is a batch alone."""
    long = np.flatnonzero(np.diff(offsets) > most)
    steps = np.flatnonzero(np.diff(offsets // most)) + 1
    return np.unique(np.concatenate([[0, len(offsets) - 1], long, long + 1, steps]))


def _lists(index: StoredIndex, as_floats: bool, start: int, stop: int) -> Iterator[Host]:
    """Each list's codes, and then its ids."""
    manifest, lists, index_ids = index.manifest, Lists.stored(index.arrays), Ids(index)
    name = LIST_IDS if manifest.ids == "int64" else "list_rows"

    def codes(first: int, last: int) -> Host:
        if not as_floats:
            return lists.read(["list_codes"], first, last)["list_codes"]
        rows = kind_named(manifest.kind).entries(index, first, last)[1]
        metric = manifest.metric if manifest.kind == "ivf-flat" else "l2"
        return stored_rows(rows, metric, np.dtype(np.float32))

    def ids(first: int, last: int) -> Host:
        stored = lists.read([name], first, last)[name]
        return stored if manifest.ids else index_ids.positions(stored)

    bounds = _list_bounds(lists, start, stop)
    for low, high in pairwise(_cuts(bounds, manifest.block_rows).tolist()):
        first, last = bounds[[low, high]].tolist()
        if high - low == 1:
            for read in (codes, ids):
                for at in range(first, last, manifest.block_rows):
                    yield read(at, min(at + manifest.block_rows, last))
        else:
            inner = bounds[low + 1 : high] - first
            both = (np.split(read(first, last), inner) for read in (codes, ids))
            for pair in zip(*both, strict=True):
                yield from pair
