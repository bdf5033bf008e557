"""The metrics, in terms of the costs that kernels know."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels import Kernels
from ..kernels.arrays import Array, Host, Metric
from ..storage.sources import Source

_LARGEST_SQUARE = 1e37  # so that float32 holds any squared distance
_SMALLEST_SQUARE = 1e-74  # so that float32 holds the factor that makes a row unit length


def unit_rows(kernels: Kernels, vectors: Array) -> Array:
    """Float32 directions. A zero row stays zero."""
    xp = kernels.xp
    squares = xp.maximum(kernels.squared_norms(vectors), _SMALLEST_SQUARE)
    return vectors * (1 / xp.sqrt(squares)).astype(np.float32)[:, None]


def as_compared(kernels: Kernels, rows: Host, metric: str) -> Array:
    """Rows on the device, as the metric compares them: cosine is L2 between directions."""
    vectors = kernels.put(rows)
    return unit_rows(kernels, vectors) if metric == "cosine" else vectors


def stream_compared(kernels: Kernels, batches: Iterable[Host], metric: str) -> Iterator[Array]:
    for vectors in kernels.stream(batches):
        yield unit_rows(kernels, vectors) if metric == "cosine" else vectors


def metric_of(params: Mapping[str, Any], function: Any = None) -> Metric:
    power = {"l1": 1.0, "minkowski": params["metric_arg"]}.get(params["metric"], 2.0)
    return Metric(params["metric"] == "ip" and function is None, power, function)


def reported(costs: Host, params: Mapping[str, Any]) -> Host:
    """Costs as users see them: squared L2, the inner product, 1 - cosine, or a p-norm."""
    if params["metric"] == "minkowski":
        with np.errstate(over="ignore"):  # a small p can give a distance that no float holds
            return costs ** (1 / params["metric_arg"])
    return costs * {"ip": -1, "cosine": 0.5}.get(params["metric"], 1)


def bad_rows(kernels: Kernels, rows: Host, metric: str) -> tuple[Host, Host]:
    """Those that the metric is not defined for; and every row's squared length."""
    squares = kernels.get(kernels.squared_norms(kernels.put(rows)))
    least = _SMALLEST_SQUARE if metric == "cosine" else 0
    return np.flatnonzero(~((squares >= least) & (squares <= _LARGEST_SQUARE))), squares


def checked_squares(kernels: Kernels, rows: Host, metric: str, source: Source, first: int) -> Host:
    """The rows' squared lengths, once it is sure that none is bad."""
    bad, squares = bad_rows(kernels, rows, metric)
    if len(bad) == 0:
        return squares
    row = rows[bad[0]]
    if np.isnan(row).any():
        problem = "holds NaN; fix or remove that row"
    elif np.isinf(row).any():
        problem = "holds an infinite value; fix or remove that row"
    elif squares[bad[0]] < _SMALLEST_SQUARE:
        problem = "is zero, so it has no cosine; remove it, or use the metric l2 or ip"
    else:
        problem = "has values whose squares overflow float32; scale the vectors down"
    raise InputError(f"{source.where(first + bad[0])} {problem}")
