"""Whether this process can use a GPU, and if not, what to do about it."""

from __future__ import annotations

import socket
import sys
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import kernels_of
from .arrays import TopK

INSTALL = "install annforge with its extra cuda13 (or cuda12, for a CUDA 12 driver)"


class NoGpuError(InputError):
    """A GPU is wanted, and none works."""


class Gpu(NamedTuple):
    name: str
    place: str  # workers with the same place share one GPU
    free_bytes: int


def count_gpus() -> int:
    """At least one. This makes no CUDA context, which would take memory from a worker's GPU."""
    try:
        import cupy
    except ImportError as error:
        problem = "is not installed" if error.name == "cupy" else f"does not load ({_gist(error)})"
        raise NoGpuError(f"CuPy {problem}; to use an NVIDIA GPU, {INSTALL}") from None
    try:
        return cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if "cudaErrorNoDevice" in str(error):
            raise NoGpuError(
                "no GPU is visible; check nvidia-smi and CUDA_VISIBLE_DEVICES"
            ) from None
        raise NoGpuError(
            f"CUDA does not start ({_gist(error)}); install an NVIDIA driver that supports this "
            "CUDA version, or the extra (cuda12 or cuda13) that matches the driver"
        ) from None


def working_gpu() -> Gpu:
    """The current GPU, once it has compiled a kernel and given a right answer through cuBLAS."""
    count_gpus()
    try:
        from cupy.cuda import runtime

        from .cuda.memory import free_bytes

        kernels, device = kernels_of("cuda"), runtime.getDevice()
        rows, best = kernels.put(np.eye(3, dtype=np.float32)), TopK.empty(kernels.xp, 3, 1)
        kernels.exact_search(rows, rows, 0, False, best)
        if kernels.get(best.ids).tolist() != [[0], [1], [2]]:
            raise RuntimeError("a test search gave the wrong answer")
        name = runtime.getDeviceProperties(device)["name"].decode()
        return Gpu(
            name, f"{socket.gethostname()} {runtime.deviceGetPCIBusId(device)}", free_bytes()
        )
    except Exception as error:  # the driver, NVRTC and cuBLAS each raise their own
        raise NoGpuError(
            f"the GPU cannot run annforge's kernels ({_gist(error)}); {INSTALL}, "
            "and run annforge doctor"
        ) from None


def release_gpu() -> None:
    """After a job, in a process that may go on."""
    if "annforge.kernels.cuda" in sys.modules:
        from .cuda.memory import release

        release()


def _gist(error: Exception) -> str:
    return next((line for line in str(error).splitlines() if line.strip("= ")), repr(error))
