"""Real CuPy with no GPU. Import this before CuPy: it answers for the driver and the runtime.

Device memory is address space that is never touched, so arrays may be of any size. Nothing is
compiled and nothing runs; launches are only listed. All that CuPy itself checks is still checked.
"""

import ctypes
import mmap
import re
import sys
from itertools import count

from cupy_backends.cuda.api import driver, runtime

assert "cupy" not in sys.modules
MEMORY_BYTES = 80 * 2**30
launches = []  # each kernel's name, blocks and dynamic shared memory

_C_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
    "float": ctypes.c_float,
}
_ATTRIBUTES = {1: 1024, 8: 48 * 1024, 10: 32, 16: 108, 39: 2048, 75: 8}  # an A100's, by number
_NO_RESERVE = 0x4000
_api, _handles, _mapped, _names = ctypes.pythonapi, count(4096, 16), {}, {}
_api.PyCapsule_GetName.restype = ctypes.c_void_p
_api.PyCapsule_New.restype = ctypes.py_object


def _replace(module, name, function):
    """CuPy's compiled modules take each other's functions from capsules, as they are imported."""
    setattr(module, name, function)
    if capsule := module.__pyx_capi__.get(name):
        label = _api.PyCapsule_GetName(ctypes.py_object(capsule))
        result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", ctypes.string_at(label).decode()).groups()
        listed = re.sub(r"^void$|(^|, )int __pyx_skip_dispatch.*", "", listed)
        types = [_C_TYPES.get(each, ctypes.c_void_p) for each in listed.split(", ") if each]
        callback = ctypes.PYFUNCTYPE(_C_TYPES[result], *types)(function)
        _api.Py_IncRef(ctypes.py_object((capsule, callback)))  # they must outlive this module
        module.__pyx_capi__[name] = _api.PyCapsule_New(callback, ctypes.c_void_p(label), None)


def _allocate(size, *_):
    memory = mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE | _NO_RESERVE)
    _mapped[address := ctypes.addressof(ctypes.c_char.from_buffer(memory))] = memory
    return address


def _copy(target, source, size, direction, *_):
    if direction == runtime.memcpyDeviceToHost:  # so the device seems to hold zeros
        ctypes.memset(target, 0, size)


def _function(module, name):
    _names[handle := next(_handles)] = name
    return handle


def _launch(function, blocks, y, z, threads, threads_y, threads_z, shared, *_):
    launches.append((_names[function], blocks * y * z, shared))


def _answers(module, nothing, handles, zeros, **others):
    for names, answer in ((nothing, None), (zeros, 0)):
        others |= dict.fromkeys(names.split(), lambda *_, answer=answer: answer)
    others |= dict.fromkeys(handles.split(), lambda *_: next(_handles))
    for name, answer in others.items():
        _replace(module, name, answer)


_answers(
    runtime,
    nothing="""setDevice _ensure_context deviceSynchronize free freeHost memset
        memsetAsync memcpy2DAsync eventDestroy eventRecord eventSynchronize streamDestroy
        streamSynchronize streamWaitEvent""",
    handles="""eventCreate eventCreateWithFlags streamCreate streamCreateWithFlags
        streamCreateWithPriority""",
    zeros="getDevice eventQuery streamIsCapturing streamGetFlags pointerGetMemoryType",
    memcpy=_copy,
    memcpyAsync=_copy,
    malloc=_allocate,
    hostAlloc=_allocate,
    getDeviceCount=lambda: 1,
    getDeviceProperties=lambda _: {
        "name": b"Stub",
        "major": 8,
        "minor": 0,
        "warpSize": 32,
        "multiProcessorCount": 108,
    },
    deviceGetAttribute=lambda attribute, _: _ATTRIBUTES.get(attribute, 0),
    memGetInfo=lambda: (MEMORY_BYTES - sum(map(len, _mapped.values())), MEMORY_BYTES),
    driverGetVersion=lambda: 13000,
    runtimeGetVersion=lambda: 13000,
)
_answers(
    driver,
    nothing="moduleUnload funcSetAttribute",
    handles="moduleLoadData ctxGetCurrent",
    zeros="",
    moduleGetFunction=_function,
    launchKernel=_launch,
    funcGetAttribute=lambda *_: 1024,
    occupancyMaxPotentialBlockSize=lambda *_: (108, 1024),
)

import cupy  # noqa: E402
from cupy.cuda import compiler, function, thrust  # noqa: E402


def _empty_module(*_, name_expressions=None, **__):
    (module := function.Module()).load(b"")
    module._set_mapping({name: name for name in name_expressions or ()})
    return module


compiler._compile_module_with_cache = _empty_module
thrust.sort = thrust.argsort = lambda *_: None
__all__ = ["cupy", "launches"]
