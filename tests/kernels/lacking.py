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
from numba.core import cgutils  # noqa: E402
from numba.core.registry import cpu_target  # noqa: E402

cpu_target.target_context.codegen()  # Numba itself must see the real processor
_FEATURES = ",".join(f"+{feature}" for feature in sys.argv[1].split(","))
with (
    mock.patch("numba.core.codegen.get_host_cpu_features", return_value=_FEATURES),
    mock.patch("ctypes.CDLL", return_value=mock.Mock(**{"syscall.return_value": 0})),  # AMX
):
    from annforge.kernels.cpu.inlined.emit import BYTES, I32, INTS, SHORTS, Emitter
    from annforge.kernels.cpu.inlined.isa import ISA
assert ISA.amx == ("amx" in _FEATURES)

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


def _on_registers(e, name, number, *operands):
    """AMX's eight registers of 16 vectors are kept on the stack."""
    if not hasattr(e.ir.function, "registers"):
        e.ir.function.registers = cgutils.alloca_once(e.ir, INTS, 8 * 16)

    def row_of(register, row):
        return e.offset(e.ir.function.registers, e.add(16 * register.constant, row))

    with e.loop(0, 16) as row:
        own = row_of(number, row)
        if name == "tilezero":
            e.store(own, INTS(None))
        elif name == "tdpbssd":
            words = e.ir.bitcast(row_of(operands[0], row), I32.as_pointer())
            with e.loop(0, 16) as word:
                a, b = e.splat(e.load(e.offset(words, word), I32)), row_of(operands[1], word)
                more = _products(e, a, e.load(b, INTS), BYTES, 4)
                e.store(own, e.ir.add(e.load(own, INTS), more))
        else:
            memory = e.offset(operands[0], e.ir.mul(operands[1], row))
            to, source = (memory, own) if name == "tilestored64" else (own, memory)
            e.store(to, e.load(source, INTS))


def _spelled_out(e, name, returns, *args):
    if name.endswith(("ldtilecfg", "tilerelease")):
        return None
    if name.startswith("llvm.x86.t"):
        return _on_registers(e, name.removeprefix("llvm.x86."), *args)
    if "pternlog" in name:
        assert args[3].constant == 0x96
        return e.ir.xor(e.ir.xor(args[0], args[1]), args[2])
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
