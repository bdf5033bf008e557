"""Runs pytest on a vector path that this processor lacks: FEATURE,... PYTEST_ARGUMENT...

Its few special instructions are spelled out in plain LLVM. All else is that path's own code.
Tests that start workers cannot run so, as those would take the processor's own path.
"""

import os
import sys
import tempfile
from unittest import mock

import pytest
from llvmlite import ir

# Numba would file these kernels under the real processor, where other runs would find them.
_CACHE = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = _CACHE.name
from numba.core.registry import cpu_target  # noqa: E402

cpu_target.target_context.codegen()  # Numba itself must see the real processor
_FEATURES = ",".join(f"+{feature}" for feature in sys.argv[1].split(","))
with mock.patch("numba.core.codegen.get_host_cpu_features", return_value=_FEATURES):
    from annforge.kernels.cpu.inlined.emit import BYTES, I32, SHORTS, Emitter

_call = Emitter.call


def _products(e, a, b, kind, group, unsigned=False):
    """The sum of each group of neighbouring products, in 32 bits."""
    wide = ir.VectorType(I32, kind.count)
    a, b = (e.ir.bitcast(each, kind) for each in (a, b))
    products = e.ir.mul((e.ir.zext if unsigned else e.ir.sext)(a, wide), e.ir.sext(b, wide))
    total, *others = (
        e.shuffle(products, products, range(first, kind.count, group)) for first in range(group)
    )
    for other in others:
        total = e.ir.add(total, other)
    return total


def _spelled_out(e, name, returns, *args):
    if "vpdpbusd" in name or "sdot" in name:
        return e.ir.add(args[0], _products(e, *args[1:], BYTES, 4, "vpdpbusd" in name))
    if "pmaddw.d.512" in name:
        return _products(e, *args, SHORTS, 2)
    if "pmaddubs.w.512" in name:
        sums = _products(e, *args, BYTES, 2, unsigned=True)
        for bound, limit in (("smin", 2**15 - 1), ("smax", -(2**15))):
            sums = e.lanewise(bound, sums, sums.type([limit] * SHORTS.count))
        return e.ir.trunc(sums, SHORTS)
    return _call(e, name, returns, *args)


Emitter.call = _spelled_out
sys.exit(pytest.main(sys.argv[2:]))
