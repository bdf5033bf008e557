"""Run as a script, where `cupy` is the real one: it must offer all that the stand-in offers."""

import inspect
import tempfile
from pathlib import Path

import cupy
import pytest

import annforge
from tests.emulated import cupy as stand_in

NOT_CUPYS = {"np", "counts", "pool", "operand", "array_operand", "computed"}
UFUNCS = {"abs", "exp", "log", "sqrt", "maximum", "minimum", "subtract"}
assert "emulated" not in cupy.__version__

for name, ours in vars(stand_in.functions).items():
    if name.startswith("_") or name in {*NOT_CUPYS, "ndarray"}:
        continue
    real = getattr(cupy, name)
    if name in UFUNCS:
        assert isinstance(real, cupy.ufunc), name
        continue
    theirs = inspect.signature(real).parameters
    for place, parameter in enumerate(inspect.signature(ours).parameters.values()):
        by_name_only = parameter.kind == parameter.KEYWORD_ONLY
        assert parameter.name in (theirs if by_name_only else list(theirs)[place : place + 1]), name

for ours, real, extra in (
    (stand_in.ndarray, cupy.ndarray, ()),
    (stand_in.cuda.runtime, cupy.cuda.runtime, ()),
    (stand_in.cuda.Stream, cupy.cuda.Stream, ("copy_later", "finish")),
    (stand_in.cuda.Event, cupy.cuda.Event, ("happen",)),
    (stand_in.RawModule, cupy.RawModule, ()),
    (stand_in.device.MemoryPool, cupy.cuda.MemoryPool, ("adopt", "holds")),
):
    for name, value in vars(ours).items():
        if not name.startswith("_") and name not in extra:
            assert hasattr(real, name), name
            assert not isinstance(value, int) or value == getattr(real, name), name
for name in ("get_current_stream", "alloc_pinned_memory", "get_allocator", "get_cublas_handle"):
    assert callable(getattr(cupy.cuda, name))
assert cupy.cuda.get_allocator() == cupy.get_default_memory_pool().malloc
assert issubclass(cupy.cuda.compiler.CompileException, Exception)
assert hasattr(cupy.RawKernel, "preferred_shared_memory_carveout")
assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)

with tempfile.TemporaryDirectory() as folder:
    with pytest.raises(annforge.InputError, match=r"install an NVIDIA driver|no GPU is visible"):
        annforge.build([[1.0]], Path(folder, "index"), annforge.FlatParams(), device="cuda")
    assert not list(Path(folder).iterdir())
