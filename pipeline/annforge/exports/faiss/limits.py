"""Faiss refuses to read a very large array, unless it is told to."""

from __future__ import annotations

import math

from ...kernels.arrays import ceil_div, round_up
from ...storage.index import Manifest
from ..diskann import GRAPHS
from .fast_scan import BLOCK_ROWS
from .rabitq import faiss_code_bytes

ARRAY_LIMIT = 2**40  # bytes


def limit_needed(manifest: Manifest) -> int | None:
    """A limit under which the file loads, if Faiss's own is too low."""
    largest = largest_array(manifest)
    return 2 * largest if largest >= ARRAY_LIMIT else None


def largest_array(manifest: Manifest) -> int:
    """In bytes, and never too few once the index is built. Until then its lists count as even."""
    params, floats, id_bytes = manifest.params, 4 * manifest.dim, 8
    if manifest.kind == "flat":
        return manifest.rows * max(floats, id_bytes)
    if manifest.kind in GRAPHS:  # its upper levels add under two edges for each row
        return manifest.rows * max(floats, 4 * (params["graph_degree"] + 2))
    code_bytes = floats  # also of 16-bit codes, which may be exported as floats
    if manifest.kind == "ivf-pq":
        code_bytes = ceil_div(params["pq_dim"] * params["pq_bits"], 8)
        floats = 4 * round_up(manifest.dim, params["pq_dim"])  # a rotation may pad
    elif manifest.kind == "ivf-rabitq":
        code_bytes = faiss_code_bytes(manifest.dim, params["bits_per_dim"])
    elif params.get("sq_bits") == 8:
        code_bytes = manifest.dim
    skew = manifest.statistics.get("list_skew", 1) + 0.005  # it was rounded
    longest = math.ceil(skew * manifest.rows / params["n_lists"]) + BLOCK_ROWS
    return max(params["n_lists"] * floats, longest * max(code_bytes, id_bytes))
