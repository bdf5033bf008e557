"""What the checks draw their cases from."""

from __future__ import annotations

from typing import TypeAlias, TypeVar

import numpy as np

from ...kernels.arrays import Host, QuantizedVectors, ScalarQuantizer
from ..mirror import Mirror

Rng: TypeAlias = np.random.Generator
T = TypeVar("T")
DIMS = (1, 3, 16, 33, 64, 130)


def one_of(rng: Rng, *options: T) -> T:
    return options[rng.integers(len(options))]


def vectors(rng: Rng, rows: int, dim: int, dtype: str) -> Host:
    """Normal values; as 8 bits, spread over their whole range."""
    values = rng.normal(size=(rows, dim))
    if dtype != "float32":
        values = np.clip(50 * values, -128, 127) + 128 * (dtype == "uint8")
    return values.astype(dtype)


def whole_points(
    kernels: Mirror, rng: Rng, rows: int, dtype: str, most: int = 127
) -> tuple[Host, QuantizedVectors]:
    """Whole numbers, whose distances are exact at every precision."""
    dim = one_of(rng, *DIMS)
    values = rng.integers(-most, most + 1, (rows, dim)).astype(np.float32)
    quantizer = ScalarQuantizer(np.zeros(dim), 1.0, quantized=dtype != "float32")
    return values.astype(float), kernels.scalar_quantize(values, quantizer)


def squared(a: Host, b: Host) -> Host:
    a, b = a.astype(float), b.astype(float)
    return (a**2).sum(axis=1)[:, None] - 2 * a @ b.T + (b**2).sum(axis=1)


def costs_of(queries: Host, rows: Host, inner_product: bool) -> Host:
    return -queries.astype(float) @ rows.T if inner_product else squared(queries, rows)


def bitset(mask: Host) -> Host:
    return np.packbits(np.pad(mask, (0, -len(mask) % 32)), bitorder="little").view("u4")


def require(holds: object, what: str) -> None:
    if not np.all(np.asarray(holds)):
        raise AssertionError(f"it must hold that {what}")
