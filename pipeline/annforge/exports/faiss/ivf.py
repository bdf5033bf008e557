"""IndexIVFFlat, IndexIVFScalarQuantizer and IndexIVFPQ."""

from __future__ import annotations

import struct
from functools import partial

import numpy as np

from ...errors import notice
from ...kernels.arrays import Host, ceil_div
from ...storage.index import Manifest, StoredIndex
from ...storage.lists import Lists
from ..centre import centre_of
from ..format import Export, Part
from .fields import count, flat_tag, header, index_header, later_vector, rotated_dim
from .lists import batch_bytes, lists_part

_SQ_TYPES = {8: 0, 16: 4}
_BY_RESIDUAL, _NO_DIRECT_MAP = b"\1", b"\0" + count(0)
_LARGEST_TABLE = 2**31  # Faiss's precomputed_table_max_bytes


def ivf_parts(export: Export, probes: int, centred: bool) -> list[Part]:
    index, manifest, (tag, code_bytes) = export.index, export.manifest, _code_type(export)
    lists, dim = manifest.params["n_lists"], rotated_dim(manifest) or manifest.dim
    probing = "ip" if manifest.metric == "ip" else "l2"
    parts = [
        Part.of(index_header(tag, manifest, dim), count(lists), count(probes)),
        Part.of(header(flat_tag(probing), dim, lists, probing)),
        *later_vector(lists * dim, 4, partial(_centroids, index, centred)),
        Part.of(_NO_DIRECT_MAP),
    ]
    if tag == b"IwPQ":
        parts += _product_quantizer(index, dim, code_bytes)
    if tag == b"IwSq":
        parts += _scalar_quantizer(index, code_bytes)
    return [
        *parts,
        Part.of(b"ilar", count(lists), count(code_bytes), b"full"),
        *later_vector(lists, 8, partial(_list_sizes, index)),
        lists_part(index, code_bytes, as_floats=tag == b"IwFl", centred=centred),
    ]


def ivf_peak(index: StoredIndex) -> int:
    """What a task holds beside a block of rows."""
    manifest = index.manifest
    return manifest.params["n_lists"] * (16 * manifest.dim + 64) + 4 * batch_bytes(index)


def table_bytes(manifest: Manifest) -> int:
    """As it loads an IndexIVFPQ, Faiss works out a table for each list, unless that is too much."""
    if manifest.kind != "ivf-pq" or manifest.metric == "ip":
        return 0
    params = manifest.params
    size = 4 * params["n_lists"] * params["pq_dim"] * 2 ** params["pq_bits"]
    return size if size <= _LARGEST_TABLE else 0


def _code_type(export: Export) -> tuple[bytes, int]:
    """The index's tag, and the bytes of a code."""
    params, dim = export.manifest.params, export.manifest.dim
    if export.manifest.kind == "ivf-pq":
        return b"IwPQ", ceil_div(params["pq_dim"] * params["pq_bits"], 8)
    if export.manifest.kind == "ivf-sq":
        may_be_scaled = params["sq_bits"] == 16 and export.is_built
        if not may_be_scaled or (export.index.arrays.read("grid")[1] == 1).all():
            return b"IwSq", dim * params["sq_bits"] // 8
        notice("these values are out of the range of Faiss's float16, so it gets them as float32")
    return b"IwFl", 4 * dim


def _centroids(index: StoredIndex, centred: bool) -> Host:
    centroids = index.arrays.read("centres") - (centre_of(index) if centred else 0)
    return centroids @ index.arrays.read("rotation") if rotated_dim(index.manifest) else centroids


def _list_sizes(index: StoredIndex) -> Host:
    return np.diff(Lists.stored(index.arrays).offsets)


def _product_quantizer(index: StoredIndex, dim: int, code_bytes: int) -> list[Part]:
    params = index.manifest.params
    sizes = struct.pack("<4Q", code_bytes, dim, params["pq_dim"], params["pq_bits"])
    codewords = later_vector(dim * 2 ** params["pq_bits"], 4, partial(_codewords, index))
    return [Part.of(_BY_RESIDUAL, sizes), *codewords]


def _codewords(index: StoredIndex) -> Host:
    codebook = index.arrays.read("codebook")
    return codebook.reshape(len(codebook), index.manifest.params["pq_dim"], -1).transpose(1, 0, 2)


def _scalar_quantizer(index: StoredIndex, code_bytes: int) -> list[Part]:
    bits, dim = index.manifest.params["sq_bits"], index.manifest.dim
    return [
        Part.of(struct.pack("<iifQQ", _SQ_TYPES[bits], 0, 0, dim, code_bytes)),
        *later_vector(2 * dim if bits == 8 else 0, 4, partial(_ranges, index)),
        Part.of(count(code_bytes), _BY_RESIDUAL),
    ]


def _ranges(index: StoredIndex) -> Host:
    lows, steps = index.arrays.read("grid")
    return np.append(lows - steps / 2, 255 * steps)
