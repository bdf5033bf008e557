"""Facts about this machine."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..runtime.budget import machine_memory

_PACKAGES = (
    "annforge", "numpy", "numba", "llvmlite", "zarr", "dask", "distributed", "dask-cuda",
    "cupy-cuda12x", "cupy-cuda13x", "cupy",
)  # fmt: skip


def processor() -> dict[str, Any]:
    from ..kernels.cpu.inlined.isa import ISA

    name, fields = platform.machine(), {}
    with suppress(OSError):
        lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
        fields = {key.strip(): value.strip() for key, _, value in lines}
    if "model name" in fields:
        model = f"family {fields.get('cpu family')}, model {fields.get('model')}"
        name = f"{fields['model name']} ({model})"
    blas = np.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return {
        "name": name,
        "cores": psutil.cpu_count(),
        "memory_bytes": machine_memory(),
        "vector_path": ISA.name,
        "blas": f"{blas.get('name')} {blas.get('version')}",
    }


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@contextmanager
def gpu(number: int) -> Iterator[dict[str, Any]]:
    """Describes a GPU, which is the current one within the block."""
    from cupy.cuda import runtime

    properties, before = runtime.getDeviceProperties(number), runtime.getDevice()
    runtime.setDevice(number)
    try:
        yield {
            "name": properties["name"].decode(),
            "architecture": f"sm_{properties['major']}{properties['minor']}",
            "memory_bytes": properties["totalGlobalMem"],
            "cuda_driver": _dotted(runtime.driverGetVersion()),
            "cuda_runtime": _dotted(runtime.runtimeGetVersion()),
        }
    finally:
        runtime.setDevice(before)


def _dotted(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"
