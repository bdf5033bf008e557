"""The vector instructions that kernels are compiled for.

The choice follows Numba's own view of the processor, which also keys its cache. So
NUMBA_CPU_NAME and NUMBA_CPU_FEATURES select a narrower path, as the tests do.
"""

from __future__ import annotations

import ctypes
import sys
from typing import Literal, NamedTuple

import numba
from numba.core.codegen import get_host_cpu_features


class Isa(NamedTuple):
    name: str
    lanes: int  # 32-bit words in a vector
    strips: int  # a tile is this many vectors of queries ...
    rows: int  # ... by this many targets, and must fit the registers
    product: Literal["vpdpbusd", "sdot", "pmaddwd", "portable"]
    amx: bool = False  # whether the matrix unit multiplies whole panels

    @property
    def widens(self) -> bool:
        """Whether no instruction multiplies any 8-bit values as they are."""
        return self.product in ("pmaddwd", "portable")


def choose(features: set[str]) -> Isa:
    if {"avx512bw", "avx512vnni", "amx-int8"} <= features:
        return Isa("avx512-amx", 16, 2, 8, "vpdpbusd", amx=True)
    if {"avx512bw", "avx512vnni"} <= features:
        return Isa("avx512-vnni", 16, 2, 8, "vpdpbusd")
    if "avx512bw" in features:
        return Isa("avx512", 16, 2, 8, "pmaddwd")
    if {"avx2", "avxvnni"} <= features:
        return Isa("avx2-vnni", 8, 2, 4, "vpdpbusd")
    if "avx2" in features:
        return Isa("avx2", 8, 2, 4, "pmaddwd")
    if "dotprod" in features:
        return Isa("neon-dot", 4, 4, 4, "sdot")
    return Isa("portable", 4, 2, 4, "portable")


def _enabled_features() -> set[str]:
    listed = numba.config.CPU_FEATURES
    if listed is None:
        listed = get_host_cpu_features()
    features = {feature[1:] for feature in listed.split(",") if feature.startswith("+")}
    return features if "amx-int8" in features and _may_use_amx() else features - {"amx-int8"}


def _may_use_amx() -> bool:
    """A process has to ask Linux first. A version before 5.16 refuses, and so may a sandbox."""
    arch_prctl, request_permission, tile_data = map(ctypes.c_long, (158, 0x1023, 18))
    asking = arch_prctl, request_permission, tile_data
    return sys.platform == "linux" and ctypes.CDLL(None).syscall(*asking) == 0


ISA = choose(_enabled_features())
LANES = ISA.lanes
PANEL = ISA.lanes * ISA.strips  # queries that one tile handles
