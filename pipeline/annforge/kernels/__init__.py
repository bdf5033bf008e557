"""Arrays in, arrays out. Algorithms see only the `Kernels` protocol, never a device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, TypeAlias

from .protocol import Kernels

__all__ = ["Device", "Kernels", "active_kernels", "kernels_of", "running_on"]

Device: TypeAlias = Literal["cpu", "cuda"]
_device: ContextVar[Device] = ContextVar("device", default="cpu")


def kernels_of(device: Device) -> Kernels:
    """Imported on first use: a client that only hands out tasks loads neither Numba nor CuPy."""
    if device == "cuda":
        from . import cuda

        return cuda
    from . import cpu

    return cpu


def active_kernels() -> Kernels:
    """The kernels of the task that this thread is running."""
    return kernels_of(_device.get())


@contextmanager
def running_on(device: Device) -> Iterator[None]:
    before = _device.set(device)
    try:
        yield
    finally:
        _device.reset(before)
