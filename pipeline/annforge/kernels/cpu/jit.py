"""How kernels are compiled, and where compiled code is kept."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from ..user_cache import cache_folder
from .cache import KernelCache


def _cache_folders() -> list[Path]:
    """The cache follows only a kernel's own file, so what kernels inline names the folders."""
    here = Path(__file__)
    inlined = here, here.parents[1] / "arrays.py", *sorted(here.parent.glob("inlined/*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in inlined))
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
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = cache = KernelCache(function, _FOLDERS)
    compiled.compile = cache.locked()(compiled.compile)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
