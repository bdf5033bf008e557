"""RawModule: compiles CUDA C with g++ against the emulator, and checks every launch exactly."""

import ctypes
import hashlib
import os
import platform
import subprocess
import threading
from functools import partial
from pathlib import Path

import numpy as np

from .array import ndarray
from .cuda import compiler
from .device import counts, lock, settings

_INCLUDE = Path(__file__).parent.parent / "include"
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "annforge-emulator"
_FLAGS = ["-O2", "-fPIC", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE"]
_FLAGS += ["-fno-gnu-unique"]  # or two builds of a file would share their shared memory
_FLAGS += ["-fcf-protection=none"]  # a shadow stack cannot follow fibers
_FLAGS += ["-mf16c"] if platform.machine() == "x86_64" else []
_FLAGS += [f"-I{_INCLUDE}"]
if os.environ.get("EMULATOR_SANITIZE"):
    _FLAGS += ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_RACES = '#include "races.cpp"'
_WATCHED = ["-O1", "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"]


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self._names = list(name_expressions)
        exports = (f"EXPORT_KERNEL({n}, {name})\n" for n, name in enumerate(self._names))
        code, architecture = f'#include "cuda.h"\n{code}\n{"".join(exports)}', settings.architecture
        options = [*options, f"-D__CUDA_ARCH__={10 * architecture}"]
        if settings.detect_races:  # linked without the sanitizer's library
            parts = _compiled(code, [*options, *_WATCHED, "-c"]), _compiled(_RACES, ["-c"])
            self._library = ctypes.CDLL(_compiled("", ["-shared", "-Wl,-Bsymbolic", *parts]))
        else:
            self._library = ctypes.CDLL(_compiled(code, [*options, "-shared"]))

    def get_function(self, name):
        number = self._names.index(name)
        types = getattr(self._library, f"types_{number}")
        types.restype = ctypes.c_char_p
        run = getattr(self._library, f"launch_{number}")
        run.restype = ctypes.c_char_p
        return partial(_launch, name, types().decode().split(), run)


def _compiled(code, options):
    headers = "".join(header.read_text() for header in sorted(_INCLUDE.iterdir()))
    digest = hashlib.sha256(repr((code, headers, options, _FLAGS)).encode()).hexdigest()
    library = _CACHE / f"{digest[:24]}.{'o' if '-c' in options else 'so'}"
    if not library.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        command = ["g++", *_FLAGS, *options, "-xc++", "-", "-o", draft]
        environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
        ran = subprocess.run(command, input=code.encode(), env=environment, capture_output=True)
        if ran.returncode:
            raise compiler.CompileException(ran.stderr.decode())
        draft.replace(library)
    return str(library)


def _slot(where, code, value):
    """Where CuPy would pass the wrong bytes, this raises."""
    wanted = np.dtype(code.lstrip("*"))
    if not code.startswith("*"):
        if not isinstance(value, np.generic) or value.dtype != wanted:
            raise TypeError(f"{where} must be a NumPy {wanted}, not {value!r}")
        return int.from_bytes(value.tobytes(), "little")
    if value is None:
        return 0
    if not isinstance(value, ndarray) or value.dtype != wanted or not value.flags.c_contiguous:
        raise TypeError(f"{where} must be a C-ordered device array of {wanted}")
    return value.data.ptr


def _launch(name, codes, run, grid, block, args, *, shared_mem=0):
    (blocks,), (threads,) = grid, block
    assert 0 < blocks < 2**31 and threads in range(32, 1025, 32) and 0 <= shared_mem <= 48 * 1024
    pairs = enumerate(zip(codes, args, strict=True))
    slots = [_slot(f"argument {n} of {name}", code, value) for n, (code, value) in pairs]
    with lock:
        counts["launches"] += 1
        seed = counts["launches"] % 2**31
        if fault := run(blocks, threads, shared_mem, seed, (ctypes.c_uint64 * len(slots))(*slots)):
            raise RuntimeError(f"in {name}, {fault.decode()}")
