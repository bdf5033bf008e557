"""Faiss refuses to read a very large array, unless it is told to."""

from __future__ import annotations

import math

from ...storage.index import Manifest
from ..diskann import GRAPHS

ARRAY_LIMIT = 2**40  # bytes


def limit_needed(known: Manifest) -> int | None:
    """A limit under which the file loads, if Faiss's own is too low."""
    largest = largest_array(known)
    return 2 * largest if largest >= ARRAY_LIMIT else None


def largest_array(known: Manifest) -> int:
    """In bytes, and never too few once the index is built. Until then its lists count as even."""
    params, floats, id_bytes = known.params, 4 * known.dim, 8
    if known.kind == "flat":
        return known.rows * max(floats, id_bytes)
    if known.kind in GRAPHS:  # its upper levels add under two edges for each row
        return known.rows * max(floats, 4 * (params["graph_degree"] + 2))
    code_bytes = floats  # also of 16-bit codes, which may be exported as floats
    if known.kind == "ivf-pq":
        code_bytes = -(-params["pq_dim"] * params["pq_bits"] // 8)
        floats = 4 * params["pq_dim"] * -(-known.dim // params["pq_dim"])  # a rotation may pad
    elif params.get("sq_bits") == 8:
        code_bytes = known.dim
    skew = known.statistics.get("list_skew", 1) + 0.005  # it was rounded
    longest = math.ceil(skew * known.rows / params["n_lists"])
    return max(params["n_lists"] * floats, longest * max(code_bytes, id_bytes))
