"""What Faiss's files are made of: little-endian, unpadded fields, IndexFlat and two wrappers."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...indexes.ivf.pq import IvfPqParams
from ...kernels.arrays import Host, round_up
from ...storage.columns import INTEGER_IDS
from ...storage.index import Manifest, StoredIndex
from ..centre import centre_of
from ..diskann import stored_vectors
from ..format import Export, Part
from ..parts import Contents

_METRICS = {"ip": 0, "l2": 1, "cosine": 1, "l1": 2, "minkowski": 4}  # cosine: L2 of unit rows


def count(number: int) -> bytes:
    return struct.pack("<Q", number)


def vector(values: Host) -> bytes:
    return count(values.size) + values.tobytes()


def later_vector(length: int, value_bytes: int, values: Callable[[], Host]) -> list[Part]:
    """A vector whose values a task reads."""
    return [Part.of(count(length)), Part.made(length * value_bytes, values)]


def header(tag: bytes, dim: int, rows: int, metric: str, power: float = 0) -> bytes:
    code = _METRICS[metric]
    fields = struct.pack("<iqqqBi", dim, rows, 2**20, 2**20, True, code)
    return tag + fields + (struct.pack("<f", power) if code > 1 else b"")


def index_header(tag: bytes, manifest: Manifest, dim: int | None = None) -> bytes:
    power = manifest.params["metric_arg"]
    return header(tag, dim or manifest.dim, manifest.rows, manifest.metric, power)


def flat_tag(metric: str) -> bytes:
    return {0: b"IxFI", 1: b"IxF2"}.get(_METRICS[metric], b"IxFl")


def with_ids(export: Export, inner: list[Part]) -> list[Part]:
    """IndexIDMap, for an index type that knows its rows only by position."""
    manifest = export.manifest
    if not export.ids.are_other_numbers:
        return inner
    ids = export.rows_part(8, export.shown_ids, INTEGER_IDS)
    return [Part.of(index_header(b"IxMp", manifest)), *inner, Part.of(count(manifest.rows)), ids]


def rotated_dim(manifest: Manifest) -> int | None:
    """The width of a row after its rotation, which may pad it. None if the index has none."""
    params = manifest.params
    if manifest.kind == "ivf-pq" and IvfPqParams(**params).rotates(manifest.dim):
        return round_up(manifest.dim, params["pq_dim"])
    return None


def transforms(export: Export, centred: bool) -> list[Part]:
    """IndexPreTransform: what Faiss applies to a query before any index sees it."""
    manifest, dim, steps = export.manifest, export.manifest.dim, []
    if manifest.metric == "cosine":
        steps.append([Part.of(b"VNrm", struct.pack("<fiiB", 2, dim, dim, True))])
    if centred:
        centre = later_vector(dim, 4, partial(centre_of, export.index))
        steps.append([Part.of(b"VCnt"), *centre, Part.of(struct.pack("<iiB", dim, dim, True))])
    if width := rotated_dim(manifest):
        rotation = later_vector(dim * width, 4, partial(_rotation, export.index))
        ending = Part.of(count(0), struct.pack("<iiB", dim, width, True))
        steps.append([Part.of(b"LTra\0"), *rotation, ending])
    if not steps:
        return []
    head = Part.of(index_header(b"IxPT", manifest), struct.pack("<i", len(steps)))
    return [head, *(part for step in steps for part in step)]


def _rotation(index: StoredIndex) -> Host:
    return index.arrays.read("rotation").T


def less_centre(index: StoredIndex, rows: Contents, start: int, stop: int) -> Iterator[Host]:
    return (np.asarray(batch) - centre_of(index) for batch in rows(start, stop))


def flat_parts(export: Export, centred: bool = False) -> list[Part]:
    manifest = export.manifest
    head = index_header(flat_tag(manifest.metric), manifest), count(manifest.rows * manifest.dim)
    rows = stored_vectors(export)
    rows = partial(less_centre, export.index, rows) if centred else rows
    return [Part.of(*head), export.rows_part(4 * manifest.dim, rows, "vectors")]
