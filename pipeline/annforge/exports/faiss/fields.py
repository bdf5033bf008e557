"""What Faiss's files are made of: little-endian, unpadded fields, and two wrappers."""

from __future__ import annotations

import struct
from collections.abc import Callable
from functools import partial

import numpy as np

from ...kernels.arrays import Host, round_up
from ...storage.columns import INTEGER_IDS
from ...storage.index import Manifest
from ..centre import centre_of
from ..format import Export, Part

_METRICS = {"ip": 0, "l2": 1, "cosine": 1, "l1": 2, "minkowski": 4}  # cosine: L2 of unit rows
_SQ_TYPES = {8: 0, 16: 4}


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


def scalar_quantizer(dim: int, bits: int, grid: Callable[[], Host]) -> list[Part]:
    """`grid` gives the lows and steps of 8-bit codes."""
    fields = struct.pack("<iifQQ", _SQ_TYPES[bits], 0, 0, dim, dim * bits // 8)
    return [Part.of(fields), *later_vector(2 * dim * (bits == 8), 4, partial(_ranges, grid))]


def _ranges(grid: Callable[[], Host]) -> Host:
    lows, steps = grid()
    return np.append(lows - steps / 2, 255 * steps)


def inner_dim(manifest: Manifest) -> int:
    """The width of a row after its rotation, which may pad it."""
    return round_up(manifest.dim, manifest.params.get("pq_dim", 1))


def transforms(export: Export, centred: bool, rotation: Callable[[], Host] | None) -> list[Part]:
    """IndexPreTransform: what Faiss applies to a query before any index sees it."""
    manifest, dim, steps = export.manifest, export.manifest.dim, []
    if manifest.metric == "cosine":
        steps.append([Part.of(b"VNrm", struct.pack("<fiiB", 2, dim, dim, True))])
    if centred:
        centre = later_vector(dim, 4, partial(centre_of, export.index))
        steps.append([Part.of(b"VCnt"), *centre, Part.of(struct.pack("<iiB", dim, dim, True))])
    if rotation:
        width = inner_dim(manifest)
        matrix = later_vector(dim * width, 4, partial(_transposed, rotation))
        ending = Part.of(count(0), struct.pack("<iiB", dim, width, True))
        steps.append([Part.of(b"LTra\0"), *matrix, ending])
    if not steps:
        return []
    head = Part.of(index_header(b"IxPT", manifest), struct.pack("<i", len(steps)))
    return [head, *(part for step in steps for part in step)]


def _transposed(rotation: Callable[[], Host]) -> Host:
    return rotation().T
