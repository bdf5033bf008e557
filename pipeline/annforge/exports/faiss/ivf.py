"""IndexIVFFlat, IndexIVFScalarQuantizer and IndexIVFPQ."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from ...errors import notice
from ...indexes import kind_named
from ...indexes.ivf.params import DEFAULT_PROBES
from ...kernels.arrays import Host, ceil_div
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.lists import Lists
from ..diskann import stored_rows
from ..format import PART_BYTES, Export, Part
from .fields import count, flat_tag, header, own_header, vector

_SQ_TYPES = {8: 0, 16: 4}
_BY_RESIDUAL, _NO_DIRECT_MAP = b"\1", b"\0" + count(0)


def ivf_parts(export: Export) -> list[Part]:
    index, manifest, offsets = (
        export.index,
        export.manifest,
        Lists.stored(export.index.arrays).offsets,
    )
    tag, code_bytes, quantizer = _codes(index)
    centroids = index.arrays.read("centres")
    if "rotation" in index.arrays:
        centroids = centroids @ index.arrays.read("rotation")
    lists, dim = centroids.shape
    probing = "ip" if manifest.metric == "ip" else "l2"
    head = Part.of(
        own_header(tag, manifest, dim)
        + count(lists)
        + count(min(manifest.search.get("n_probes", DEFAULT_PROBES), lists)),
        header(flat_tag(probing), dim, lists, probing) + vector(centroids) + _NO_DIRECT_MAP,
        quantizer,
        b"ilar" + count(lists) + count(code_bytes) + b"full" + vector(np.diff(offsets)),
    )
    entry_bytes = code_bytes + 8
    edges = offsets[_cuts(offsets, max(1, PART_BYTES // entry_bytes))].tolist()
    contents = partial(_lists, index, tag == b"IwFl")
    return [
        head,
        *(
            Part((b - a) * entry_bytes, partial(contents, a, b))
            for a, b in pairwise(edges)
            if a < b
        ),
    ]


def _codes(index: StoredIndex) -> tuple[bytes, int, bytes]:
    """The index's tag, the bytes of a code, and the fields that say how to decode one."""
    params, dim = index.manifest.params, index.manifest.dim
    if "codebook" in index.arrays:
        codebook = index.arrays.read("codebook")
        subspaces = params["pq_dim"]
        bits = params["pq_bits"]
        size, words = ceil_div(subspaces * bits, 8), codebook.reshape(2**bits, subspaces, -1)
        sizes = struct.pack("<4Q", size, codebook.shape[1], subspaces, bits)
        return b"IwPQ", size, _BY_RESIDUAL + sizes + vector(words.transpose(1, 0, 2))
    if "grid" in index.arrays:
        (lows, steps), bits = index.arrays.read("grid"), params["sq_bits"]
        if bits == 8 or (steps == 1).all():
            size, ranges = dim * bits // 8, np.append(lows - steps / 2, 255 * steps)
            fields = struct.pack("<iifQQ", _SQ_TYPES[bits], 0, 0, dim, size)
            fields += vector(ranges if bits == 8 else ranges[:0])
            return b"IwSq", size, fields + count(size) + _BY_RESIDUAL
        notice("these values are out of the range of Faiss's float16, so it gets them as float32")
    return b"IwFl", 4 * dim, b""


def _cuts(offsets: Host, most: int) -> Host:
    """Runs of whole lists, of under twice `most` entries. A longer list is a run of its own."""
    long = np.flatnonzero(np.diff(offsets) > most)
    steps = np.flatnonzero(np.diff(offsets // most)) + 1
    return np.unique(np.concatenate([[0, len(offsets) - 1], long, long + 1, steps]))


def _lists(index: StoredIndex, as_floats: bool, start: int, stop: int) -> Iterator[Host]:
    """Each list's codes, and then its ids."""
    manifest, lists = index.manifest, Lists.stored(index.arrays)
    name, own_ids = "list_ids" if manifest.ids == "int64" else "list_rows", Ids(index)

    def codes(first: int, last: int) -> Host:
        if not as_floats:
            return lists.read(["list_codes"], first, last)["list_codes"]
        rows = kind_named(manifest.kind).entries(index, first, last)[1]
        metric = manifest.metric if manifest.kind == "ivf-flat" else "l2"
        return stored_rows(rows, metric, np.dtype(np.float32))

    def ids(first: int, last: int) -> Host:
        stored = lists.read([name], first, last)[name]
        return stored if manifest.ids else own_ids.positions(stored)

    own = np.unique(np.clip(lists.offsets, start, stop))
    for low, high in pairwise(_cuts(own, manifest.block_rows).tolist()):
        first, last = own[[low, high]].tolist()
        if high - low == 1:
            for read in (codes, ids):
                for at in range(first, last, manifest.block_rows):
                    yield read(at, min(at + manifest.block_rows, last))
        else:
            both = (
                np.split(read(first, last), own[low + 1 : high] - first) for read in (codes, ids)
            )
            for pair in zip(*both, strict=True):
                yield from pair
