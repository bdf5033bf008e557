"""The most multiply-adds a second for one core: its best instruction, on registers alone."""

from functools import cache, partial

import numba
import numpy as np

from annforge.kernels.cpu.inlined.emit import FLOATS, INTS, emitted
from annforge.kernels.cpu.inlined.isa import ISA, LANES

from .measure import seconds_of

_CHAINS, _ROUNDS = 12, 2_000_000  # enough chains that none waits for the one instruction before


@emitted()
def _chains(e, values, rounds):
    kind, add = FLOATS, lambda total, a, b: e.fma(a, b, total)
    if not values.is_float:
        ways = {"pmaddwd": e.add_bytes_in_halves, "portable": e.add_shorts}
        kind, add = INTS, ways.get(ISA.product, e.add_bytes)
    factor, *starts = (e.load(e.address(values, row), kind) for row in range(_CHAINS + 1))
    totals = [e.variable(start) for start in starts]
    with e.loop(0, rounds):
        for total in totals:
            e.ir.store(add(e.ir.load(total), e.ir.load(total), factor), total)
    for row, total in enumerate(totals):
        e.store(e.address(values, row + 1), e.ir.load(total))


@numba.njit
def _spin(values):
    _chains(values, _ROUNDS)


@cache
def peak_rate(dtype):
    """For "float32" or "int8"."""
    per_word = 1 if dtype == "float32" else 2 if ISA.product == "portable" else 4
    values = np.zeros((_CHAINS + 1, LANES), np.float32 if dtype == "float32" else np.int32)
    return _ROUNDS * _CHAINS * LANES * per_word / seconds_of(partial(_spin, values), repeats=30)
