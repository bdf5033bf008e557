"""Dask preloads this in the CPU workers that we start, so that they start and stop sooner."""

from __future__ import annotations

import atexit
import gc

from ..kernels import kernels_of


def dask_setup(_worker: object) -> None:
    """All load the kernels at once. Else each would wait for its first task, one after another."""
    gc.disable()  # imports leave nothing to collect
    kernels_of("cpu")
    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
