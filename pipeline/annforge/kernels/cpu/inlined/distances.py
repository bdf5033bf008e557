"""Costs that no product gives: sums of other powers, and a user's own function."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types

from ....errors import InputError
from ...arrays import Host
from ..jit import helper
from .emit import I64, Buffer, Emitter, Value, emitted

_ROW = types.CPointer(types.float32)


def address_of(function: Any) -> int:
    """Kernels call it by address, so they need not be compiled again for each function."""
    if not callable(function):
        raise InputError(
            "on the CPU, metric_udf must be a Python function of a query and a row; "
            "CUDA C needs the device cuda"
        )
    return _compiled(function).address


@lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any]) -> Any:
    try:
        distance = numba.njit(getattr(function, "py_func", function), error_model="numpy")

        def call(query: Any, row: Any, dim: int) -> float:
            return distance(numba.carray(query, dim), numba.carray(row, dim))

        return numba.cfunc(types.float64(_ROW, _ROW, types.int64))(call)
    except (numba.core.errors.NumbaError, TypeError) as error:
        raise InputError(
            "Numba cannot compile metric_udf; it must take two float32 arrays, the query and "
            f"the row, and return a number:\n{error}"
        ) from None


@emitted(types.float64)
def _call(e: Emitter, address: Value, query: Buffer, row: Buffer) -> Value:
    signature = ir.FunctionType(ir.DoubleType(), [query.data.type, row.data.type, I64])
    function = e.ir.inttoptr(address, signature.as_pointer())
    return e.ir.call(function, [query.data, row.data, query.shape[0]])


@helper
def direct_cost(query: Host, row: Host, power: float, function: int) -> float:
    if function:
        return _call(function, query, row)
    total = 0.0
    if power == 1:
        for j in range(len(query)):
            total += abs(np.float64(query[j]) - np.float64(row[j]))
    else:
        for j in range(len(query)):
            total += abs(np.float64(query[j]) - np.float64(row[j])) ** power
    return total
