"""Faiss's IVF indexes: of whole rows, and of scalar, product and RaBitQ codes."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import notice
from ...indexes.ivf.pq import IvfPqParams
from ...indexes.ivf.rabitq import Codes
from ...indexes.ivf.sq import ScalarCodes
from ...kernels import active_kernels
from ...kernels.arrays import Host, ceil_div, round_up
from ...storage.index import Manifest, StoredIndex
from ..centre import centre_of
from ..format import Export, Part
from . import rabitq
from .centroid_graph import CentroidGraph
from .fast_scan import BLOCK_ROWS, block_lists
from .fields import count, flat_tag, header, index_header, inner_dim, later_vector, scalar_quantizer
from .lists import Converter, Entries, array_lists, batch_bytes
from .options import FaissOptions
from .storage import RowStorage, ScalarStorage, storage_of

_BY_RESIDUAL, _NO_DIRECT_MAP = b"\1", b"\0" + count(0)
_LARGEST_TABLE = 2**31  # Faiss's precomputed_table_max_bytes


class _Coding(NamedTuple):
    tag: bytes
    fields: list[Part]  # between the centroids and the lists
    entries: Entries
    scanned_bytes: int = 0  # of a code, that FastScan interleaves


def ivf_parts(export: Export, options: FaissOptions, probes: int) -> list[Part]:
    manifest, coding = export.manifest, _CODINGS[export.manifest.kind](export, options)
    lists, dim, graph = manifest.params["n_lists"], inner_dim(manifest), CentroidGraph(export)
    return [
        Part.of(index_header(coding.tag, manifest, dim), count(lists), count(probes)),
        *(graph.parts(dim, probes) if options.quantizer == "hnsw" else []),
        Part.of(header(flat_tag(graph.metric), dim, lists, graph.metric)),
        *later_vector(lists * dim, 4, partial(exported_centroids, export.index, options.centre)),
        Part.of(_NO_DIRECT_MAP),
        *coding.fields,
        *(
            block_lists(coding.entries, coding.scanned_bytes, export.is_built)
            if options.fast_scan
            else array_lists(coding.entries)
        ),
    ]


def ivf_peak(index: StoredIndex) -> int:
    """What a task holds beside a block of rows."""
    manifest, dim = index.manifest, inner_dim(index.manifest)
    rotating = 12 * dim * dim * bool(rotation_of(index))
    return manifest.params["n_lists"] * (16 * dim + 256) + 6 * batch_bytes(index) + rotating


def table_bytes(manifest: Manifest) -> int:
    """As it loads an IndexIVFPQ, Faiss works out a table for each list, unless that is too much."""
    if manifest.kind != "ivf-pq" or manifest.metric == "ip":
        return 0
    params = manifest.params
    size = 4 * params["n_lists"] * params["pq_dim"] * 2 ** params["pq_bits"]
    return size if size <= _LARGEST_TABLE else 0


def rotation_of(index: StoredIndex) -> Callable[[], Host] | None:
    """What gives the matrix that rows are multiplied by, if there is one."""
    manifest = index.manifest
    if manifest.kind == "ivf-pq" and IvfPqParams(**manifest.params).rotates(manifest.dim):
        return partial(index.arrays.read, "rotation")
    return partial(_random_rotation, index) if manifest.kind == "ivf-rabitq" else None


def exported_centroids(index: StoredIndex, centred: bool | None) -> Host:
    centroids = index.arrays.read("centres") - (centre_of(index) if centred else 0)
    if not (rotation := rotation_of(index)):
        return centroids
    kernels = active_kernels()
    return kernels.get(kernels.multiply(kernels.put(centroids), kernels.put(rotation().T)))


def _random_rotation(index: StoredIndex) -> Host:
    return rabitq.rotation_matrix(index.arrays.read("rotation_signs"))


def _whole_rows(export: Export, options: FaissOptions) -> _Coding:
    storage = storage_of(export, options)
    entries = Entries(export.index, storage.row_bytes, partial(_storing, storage))
    if isinstance(storage, ScalarStorage):
        ending = Part.of(count(storage.row_bytes), b"\0")
        return _Coding(b"IwSq", [*storage.quantizer(), ending], entries)
    return _Coding(b"IwFl", [], entries)


def _storing(storage: RowStorage) -> Converter:
    encode = storage.encoder()
    return lambda rows, _: encode(rows)


def _scalar_codes(export: Export, options: FaissOptions) -> _Coding:
    index, dim, bits = export.index, export.manifest.dim, export.manifest.params["sq_bits"]
    grid, code_bytes = partial(index.arrays.read, "grid"), dim * bits // 8
    if bits == 16 and export.is_built and (grid()[1] != 1).any():
        notice("these values are out of the range of Faiss's float16, so it gets them as float32")
        return _Coding(b"IwFl", [], Entries(index, 4 * dim, partial(_decoding, index, options)))
    fields = [*scalar_quantizer(dim, bits, grid), Part.of(count(code_bytes), _BY_RESIDUAL)]
    return _Coding(b"IwSq", fields, Entries(index, code_bytes))


def _decoding(index: StoredIndex, options: FaissOptions) -> Converter:
    codec = ScalarCodes(active_kernels(), index.manifest.params, index.arrays.read)
    centre = centre_of(index) if options.centre else 0
    return lambda codes, labels: codec.decode(codes, labels) - centre


def _product_codes(export: Export, options: FaissOptions) -> _Coding:
    index, dim, params = export.index, inner_dim(export.manifest), export.manifest.params
    subspaces, bits = params["pq_dim"], params["pq_bits"]
    code_bytes = ceil_div(subspaces * bits, 8)
    scanning = struct.pack("<iQiQ", BLOCK_ROWS, round_up(subspaces, 2), 0, 0) * options.fast_scan
    fields = [
        Part.of(
            _BY_RESIDUAL, count(code_bytes), scanning, struct.pack("<3Q", dim, subspaces, bits)
        ),
        *later_vector(dim * 2**bits, 4, partial(_codewords, index)),
    ]
    tag = b"IwPf" if options.fast_scan else b"IwPQ"
    return _Coding(tag, fields, Entries(index, code_bytes), code_bytes)


def _codewords(index: StoredIndex) -> Host:
    codebook = index.arrays.read("codebook")
    return codebook.reshape(len(codebook), index.manifest.params["pq_dim"], -1).transpose(1, 0, 2)


def _rabitq_codes(export: Export, options: FaissOptions) -> _Coding:
    manifest, dim = export.manifest, export.manifest.dim
    bits, sign_bytes = manifest.params["bits_per_dim"], ceil_div(dim, 8)
    size, with_bits = rabitq.faiss_code_bytes(dim, bits), bits > 1 or options.fast_scan
    fields = [rabitq.quantizer_fields(dim, bits, manifest.metric == "ip", with_bits)]
    if options.fast_scan:
        scanning = struct.pack("<iQQi", BLOCK_ROWS, 0, 2 * sign_bytes, 0)
        tag, ending = b"Iwrn", [_BY_RESIDUAL, count(size), scanning, rabitq.QUERY_BITS, b"\0"]
    else:
        tag, ending = (
            b"Iwrr" if bits > 1 else b"Iwrq",
            [count(size), _BY_RESIDUAL, rabitq.QUERY_BITS],
        )
    entries = Entries(export.index, size, partial(_with_factors, export.index))
    return _Coding(tag, [Part.of(*fields, *ending)], entries, sign_bytes)


def _with_factors(index: StoredIndex) -> Converter:
    shape = index.manifest.dim, index.manifest.params["bits_per_dim"]
    if index.manifest.metric != "ip":
        return lambda codes, _: rabitq.faiss_codes(Codes.of(codes, *shape), None)
    squares = np.einsum("ij,ij->i", *[index.arrays.read("centres")] * 2, dtype=np.float64)
    return lambda codes, labels: rabitq.faiss_codes(Codes.of(codes, *shape), squares[labels])


_CODINGS = {
    "ivf-flat": _whole_rows,
    "ivf-sq": _scalar_codes,
    "ivf-pq": _product_codes,
    "ivf-rabitq": _rabitq_codes,
}
IVF_KINDS = tuple(_CODINGS)
