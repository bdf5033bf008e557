"""Scoring the entries of the lists that each query probes."""

from __future__ import annotations

import cupy
import numpy as np

from ...errors import InputError
from ..arrays import AdcTable, Array, CodeLists, Metric, RowLists, TopK
from .launch import SHARED_BYTES, launch
from .memory import in_tiles

_ROOM_FOR_A_TABLE = SHARED_BYTES - 5 * 1024  # the kernel holds its codes there too
_USERS_DISTANCE = """#define USERS_DISTANCE
template <typename Row>
__device__ inline double users_distance(const float* query, const Row& row, int dim) {{
#line 1 "metric_udf"
{}
}}
"""


def interleave_codes(codes: Array) -> None:
    """A GPU looks codes up in shared memory, as they are."""


def scan_lists(
    lists: CodeLists,
    adc: AdcTable,
    queries: Array,
    probes: TopK,
    best: TopK,
    allowed: Array | None = None,
) -> None:
    subspaces, dtype = lists.codes.shape[1], np.dtype(adc.table_dtype)
    values = subspaces * adc.words.shape[2]
    staged = values * dtype.itemsize <= _ROOM_FOR_A_TABLE

    def work(a: int, b: int) -> None:
        launch(
            "scan_lists", b - a, *lists[:5], subspaces, adc.words, *adc.words.shape,
            adc.centroids, adc.inner_product, adc.per_probe(lists), adc.top(subspaces),
            adc.levels, adc.plain, adc.half_sums, staged,
            cupy.empty(1 if staged else (b - a) * values, dtype),
            queries[a:b], queries.shape[1], probes.costs[a:b], probes.ids[a:b],
            probes.ids.shape[1], allowed, best.costs[a:b], best.ids[a:b], best.ids.shape[1],
            shared=values * dtype.itemsize * staged, carveout=adc.carveout,
        )  # fmt: skip

    in_tiles(work, len(queries), values * dtype.itemsize * (not staged))


def scan_rows(
    lists: RowLists,
    queries: Array,
    probes: Array,
    metric: Metric,
    best: TopK,
    allowed: Array | None = None,
) -> None:
    if not isinstance(metric.function, str | None):
        raise InputError(
            "on a GPU, metric_udf must be CUDA C: the body of a function of query, row and dim; "
            "a Python function needs the device cpu"
        )
    try:
        launch(
            "scan_rows", len(queries), *lists, queries.shape[1], queries, probes, probes.shape[1],
            metric.inner_product, metric.power, allowed, *best, best.ids.shape[1],
            prelude="" if metric.function is None else _USERS_DISTANCE.format(metric.function),
        )  # fmt: skip
    except cupy.cuda.compiler.CompileException as error:
        if metric.function is None:
            raise
        raise InputError(f"NVRTC cannot compile metric_udf; correct it:\n{error}") from None
