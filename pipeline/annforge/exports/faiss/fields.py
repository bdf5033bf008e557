"""What Faiss's files are made of: little-endian, unpadded fields, IndexFlat and two wrappers."""

from __future__ import annotations

import struct
from functools import partial

import numpy as np

from ...kernels.arrays import Host
from ...storage.index import Manifest
from ..diskann import float_rows
from ..format import Export, Part

_METRICS = {"ip": 0, "l2": 1, "cosine": 1, "l1": 2, "minkowski": 4}  # cosine: L2 of unit rows


def count(number: int) -> bytes:
    return struct.pack("<Q", number)


def vector(values: Host) -> bytes:
    return count(values.size) + values.tobytes()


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
    ids = export.row_parts(np.dtype(np.int64).itemsize, export.ids.read)
    return [Part.of(index_header(b"IxMp", manifest)), *inner, Part.of(count(manifest.rows)), *ids]


def transforms(export: Export) -> list[Part]:
    """IndexPreTransform: what Faiss applies to a query before any index sees it."""
    manifest, steps = export.manifest, []
    if manifest.metric == "cosine":
        steps.append(b"VNrm" + struct.pack("<fiiB", 2, manifest.dim, manifest.dim, True))
    if "rotation" in export.index.arrays:
        rotation = export.index.arrays.read("rotation")
        sizes = struct.pack("<iiB", *rotation.shape, True)
        steps.append(b"LTra\0" + vector(rotation.T) + count(0) + sizes)
    if not steps:
        return []
    return [Part.of(index_header(b"IxPT", manifest), struct.pack("<i", len(steps)), *steps)]


def flat_parts(export: Export) -> list[Part]:
    manifest = export.manifest
    head = index_header(flat_tag(manifest.metric), manifest), count(manifest.rows * manifest.dim)
    return [Part.of(*head), *export.row_parts(4 * manifest.dim, partial(float_rows, export.index))]
