"""RaBitQ's codes with the factors that Faiss keeps, and its quantizer's fields."""

from __future__ import annotations

import struct

import numpy as np

from ...indexes.ivf.rabitq import Codes, rotated
from ...kernels import active_kernels
from ...kernels.arrays import Host
from ...kernels.rabitq import code_bytes

QUERY_BITS = b"\x08"  # Faiss rounds a query for the signs. Its own 4 bits would cost recall.
USUAL_DEVIATIONS = 1.9  # of the signs' error, within which it reads a row's other bits


def faiss_code_bytes(dim: int, bits: int) -> int:
    return sum(code_bytes(dim, bits)) + (8 if bits == 1 else 20)


def quantizer_fields(dim: int, bits: int, inner_product: bool, with_bits: bool) -> bytes:
    fields = struct.pack("<QQi", dim, faiss_code_bytes(dim, bits), not inner_product)
    return fields + struct.pack("<Q", bits) * with_bits


def rotation_matrix(signs: Host) -> Host:
    """A row times this is that row, rotated."""
    kernels, axes = active_kernels(), np.eye(signs.shape[1], dtype=np.float32)
    return kernels.get(rotated(kernels, kernels.put(axes), kernels.put(signs)))


def sign_errors(codes: Codes) -> Host:
    """The deviation of the signs' estimate of a row's product with a unit vector."""
    beside = np.maximum(codes.dim * codes.sign_scales**2 - codes.norms**2, 0)
    return np.sqrt(beside / max(codes.dim - 1, 1))


def faiss_codes(
    codes: Codes, centroid_squares: Host | None, deviations: float = USUAL_DEVIATIONS
) -> Host:
    """Under inner product, it needs the squared length of each row's centroid."""
    if centroid_squares is None:
        offset = added = codes.norms**2
        weight = -2
    else:
        offset, added = -centroid_squares - 2 * codes.centroid_products, codes.centroid_products
        weight = 1
    fields = [codes.signs, _floats(offset, codes.sign_scales * np.sqrt(codes.dim))]
    if codes.bits > 1:
        bound = abs(weight) * deviations * sign_errors(codes)
        fields += [_floats(bound), codes.extra, _floats(added, weight * codes.scales)]
    return np.concatenate(fields, axis=1)


def _floats(*columns: Host) -> Host:
    return np.stack(columns, axis=1).astype("<f4").view(np.uint8)
