"""IndexFlat, and the transforms that Faiss applies to a query before any index sees it."""

from __future__ import annotations

import struct
from functools import partial

import numpy as np

from ...kernels.arrays import Host
from ..diskann import stored_rows
from ..format import Export, Part
from .fields import count, flat_tag, index_header, vector


def transforms(export: Export) -> list[Part]:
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
    head = Part.of(
        index_header(flat_tag(manifest.metric), manifest), count(manifest.rows * manifest.dim)
    )
    return [head, *export.row_parts(4 * manifest.dim, partial(float_rows, export))]


def float_rows(export: Export, start: int, stop: int) -> Host:
    rows = export.vectors.read(start, stop)
    return stored_rows(rows, export.manifest.metric, np.dtype(np.float32))
