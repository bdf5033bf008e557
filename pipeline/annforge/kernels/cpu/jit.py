"""How kernels are compiled, and where compiled code is kept."""

from __future__ import annotations

import fcntl
import hashlib
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba


def _cache_folder() -> str:
    """Numba notices a change to a kernel's own file only, so what kernels inline names the folder.

    Its entries are already keyed by processor and features.
    """
    here = Path(__file__)
    inlined = here, here.parents[1] / "arrays.py", *sorted(here.parent.glob("inlined/*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in inlined))
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = numba.config.CACHE_DIR or os.path.join(caches, "annforge")
    return os.path.join(root, f"kernels-{digest.hexdigest()[:16]}")


_CACHE = _cache_folder()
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
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write a cache, as in a read-only container
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    # Numba imports all of its NumPy support before it reads a cache, which only compiling needs.
    with suppress(AttributeError):
        cache = compiled._cache
        cache.load_overload = partial(_load_or_none, cache._load_overload)
    compiled.compile = partial(_one_at_a_time, compiled.compile, function.__qualname__)
    return compiled


def _load_or_none(load: Callable[..., Any], *wanted: Any) -> Any:
    with suppress(OSError):
        return load(*wanted)
    return None


def _one_at_a_time(compile_for: Callable[[Any], Any], name: str, signature: Any) -> Any:
    """Workers that saved one kernel at once could file one's machine code under the other's key."""
    with ExitStack() as held:
        with suppress(OSError):
            lock = held.enter_context(open(os.path.join(_CACHE, f"{name}.lock"), "a"))
            fcntl.flock(lock, fcntl.LOCK_EX)
        return compile_for(signature)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
