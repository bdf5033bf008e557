"""The fields that all of Faiss's index types are made of. All are little-endian, and unpadded."""

from __future__ import annotations

import struct

import numpy as np

from ...kernels.arrays import Host
from ...storage.index import Manifest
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
    return header(
        tag, dim or manifest.dim, manifest.rows, manifest.metric, manifest.params["metric_arg"]
    )


def flat_tag(metric: str) -> bytes:
    return {0: b"IxFI", 1: b"IxF2"}.get(_METRICS[metric], b"IxFl")


def with_ids(export: Export, inner: list[Part]) -> list[Part]:
    """For an index type that knows its rows only by position."""
    manifest = export.manifest
    if not export.ids.are_other_numbers:
        return inner
    ids = export.row_parts(np.dtype(np.int64).itemsize, export.ids.read)
    return [Part.of(index_header(b"IxMp", manifest)), *inner, Part.of(count(manifest.rows)), *ids]
