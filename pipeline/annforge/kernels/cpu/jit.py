"""How kernels are compiled, and where compiled code is kept."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features

from ..user_cache import cache_folder
from .cache import KernelCache
from .compiler import HelperCompiler, KernelCompiler
from .inlined.isa import ISA


def _cache_folders() -> list[Path]:
    """The cache follows only a kernel's own file, so what kernels inline names the folders."""
    here = Path(__file__)
    inlined = [here, here.with_name("compiler.py"), here.parents[1] / "arrays.py"]
    inlined += sorted(here.parent.glob("inlined/*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in inlined))
    digest.update(ISA.name.encode())  # one processor has two paths, if AMX can be refused
    roots = numba.config.CACHE_DIR or cache_folder(), here.with_name("__pycache__")
    return [Path(root, f"kernels-{digest.hexdigest()[:16]}") for root in roots]


_FOLDERS = _cache_folders()
# Sums may be reordered so that they vectorise. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # callers allocate, so threads never contend over reference counts
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial function, called from Python, that releases the GIL."""
    compiled = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    compiled._cache = cache = KernelCache(function, _FOLDERS)
    compiled.compile = cache.locked()(compiled.compile)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(pipeline_class=HelperCompiler, **options)(function)


def is_first_time(purpose: object) -> bool:
    """Whether this is the first call for that purpose, with a cache that can be written."""
    key = purpose, numba.__version__, get_host_cpu_features(), numba.config.CPU_FEATURES
    try:
        _FOLDERS[0].mkdir(parents=True, exist_ok=True)
        (_FOLDERS[0] / hashlib.sha256(repr(key).encode()).hexdigest()[:24]).touch(exist_ok=False)
    except OSError:
        return False
    return True
