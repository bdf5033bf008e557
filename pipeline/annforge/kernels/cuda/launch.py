"""Launches a kernel by name. CuPy checks no argument, so each is held to its declaration here."""

from __future__ import annotations

import threading
from functools import cache
from typing import Any

import cupy
import numpy as np

from ..arrays import ceil_div
from .sources import CHOICES, DTYPES, OPTIONS, Parameter, declarations, instances, source

THREADS, WARP = 128, 32
WARPS = THREADS // WARP
SHARED_BYTES = 48 * 1024  # what every GPU gives a block without being asked
_compiling = threading.Lock()
_TYPES = {np.dtype(dtype): name for name, dtype in DTYPES.items()}


def thread_each(items: int) -> int:
    return ceil_div(items, THREADS)


def warp_each(items: int) -> int:
    return ceil_div(items, WARPS)


def spill_bytes(words: int) -> int:
    """The device memory that each warp of `launch_warps` needs: none if its room fits on chip."""
    return 8 * words * (8 * WARPS * words > SHARED_BYTES)


def launch_warps(name: str, warps: int, words: int, *arguments: Any) -> None:
    """For a kernel whose warps each call `warp_room` for so many words. It works for any number."""
    spill = cupy.empty((warps, words), np.uint64) if spill_bytes(words) else None
    shared = 8 * WARPS * words * (spill is None)
    launch(name, warp_each(warps), *arguments, spill, shared=shared)


def launch(
    name: str,
    blocks: int,
    *arguments: Any,
    shared: int = 0,
    carveout: float | None = None,
    prelude: str = "",
) -> None:
    """The arrays' dtypes choose the template instance. None is a null pointer.

    `prelude` is code that goes before the kernel's file.
    """
    declared, chosen = declarations()[name], dict[str, str]()
    pairs = zip(declared.parameters, arguments, strict=True)
    checked = tuple(_checked(name, parameter, value, chosen) for parameter, value in pairs)
    instance = declared.instance(tuple(chosen[template] for template in declared.templates))
    if blocks:
        with _compiling:  # or tasks that start together would each compile it
            kernel = _kernel(cupy.cuda.runtime.getDevice(), declared.file, prelude, instance)
        if carveout is not None:
            kernel.preferred_shared_memory_carveout = round(100 * carveout)
        kernel((int(blocks),), (THREADS,), checked, shared_mem=int(shared))


def _checked(kernel: str, parameter: Parameter, value: Any, chosen: dict[str, str]) -> Any:
    if not parameter.pointer:
        return DTYPES[parameter.type](value)
    if value is None:
        return None
    where = f"{parameter.name} of {kernel}"
    if not isinstance(value, cupy.ndarray) or not value.flags.c_contiguous:
        raise TypeError(f"{where} must be a C-ordered array on the device")
    given = _TYPES.get(value.dtype, "")
    allowed = CHOICES.get(parameter.type, (parameter.type,))
    if given not in allowed or chosen.setdefault(parameter.type, given) != given:
        raise TypeError(f"{where} must hold {' or '.join(allowed)}, not {value.dtype}")
    return value


@cache
def _kernel(device: int, file: str, prelude: str, instance: str) -> Any:
    return _module(file, prelude).get_function(instance)


@cache
def _module(file: str, prelude: str) -> Any:
    code = source(file, prelude)
    return cupy.RawModule(code=code, options=OPTIONS, name_expressions=instances(file))
