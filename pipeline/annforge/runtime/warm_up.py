"""Preloaded by the CPU workers that we start, or by their fork server, to start and stop sooner."""

from __future__ import annotations

import atexit
import gc
import signal


def dask_setup(_worker: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the client, which stops us
    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)


def _load_kernels() -> None:
    """Otherwise each worker would load them at its first task, and hold up that stage."""
    from ..kernels import kernels_of

    kernels = kernels_of("cpu")
    kernels.squared_norms(kernels.xp.ones((1, 1), "float32"))  # the first call starts LLVM


gc.disable()  # imports leave no garbage to collect
_load_kernels()
