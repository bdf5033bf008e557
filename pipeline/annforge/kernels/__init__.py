"""Arrays in, arrays out. Algorithms see only the `Kernels` protocol, never a device."""

from __future__ import annotations

from .protocol import Kernels

__all__ = ["Kernels", "active_kernels"]


def active_kernels() -> Kernels:
    """The kernels of this process's device."""
    from . import cpu  # on first use: a client that only hands out tasks never loads Numba

    return cpu
