"""The fused kernel proves itself on each kind of GPU: it must agree with cuBLAS, and be faster.

The verdict is recorded, so the trial runs once on a machine, and again when the code changes.
"""

from __future__ import annotations

import hashlib
import json
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeAlias
from uuid import uuid4

import cupy
import numpy as np

from ...errors import InputError, notice
from ..arrays import Groups, QuantizedVectors
from ..packed_edges import Edges
from ..user_cache import cache_folder
from .fused import fused_nearest
from .sources import source
from .tiled import tiled_nearest
from .transfer import get, put

CHOICE = "ANNFORGE_GPU_NEAREST"
_ROWS, _LEAF, _MOST_LEAVES, _ENOUGH_SECONDS = 4096, 256, 4**6, 0.01
_one_at_a_time = threading.Lock()
_Case: TypeAlias = tuple[QuantizedVectors, Groups, QuantizedVectors, Groups]


class Verdict(NamedTuple):
    problem: str | None  # of the fused kernel
    fused_seconds: float = 0  # for the same leaves
    cublas_seconds: float = 0

    @property
    def chosen(self) -> str:
        return (
            "fused" if not self.problem and self.fused_seconds < self.cublas_seconds else "cublas"
        )


def prefers_fused() -> bool:
    if (asked := os.environ.get(CHOICE) or None) not in (None, "fused", "cublas"):
        raise InputError(f"{CHOICE} cannot be {asked!r}; use fused or cublas, or unset it")
    with _one_at_a_time:
        return (asked or _verdict(cupy.cuda.runtime.getDevice()).chosen) == "fused"


def run_trial() -> Verdict:
    """On the current GPU. It replaces what was recorded."""
    rng = np.random.default_rng(0)
    verdict = Verdict(problem) if (problem := _problem(rng)) else _timed(rng)
    file = _record()
    with suppress(OSError):  # then each process has its own trial
        file.parent.mkdir(parents=True, exist_ok=True)
        (draft := file.with_suffix(f".{uuid4().hex}")).write_text(json.dumps(verdict._asdict()))
        draft.replace(file)
    return verdict


@cache
def _verdict(device: int) -> Verdict:
    try:
        recorded = json.loads(_record().read_text())
        seconds = (float(recorded[name]) for name in Verdict._fields[1:])
        verdict = Verdict(recorded["problem"], *seconds)
    except (OSError, ValueError, TypeError, KeyError):
        verdict = run_trial()
    if verdict.problem:
        notice(
            f"on this GPU the fused kernel {verdict.problem}, so cuBLAS does its work; the index "
            "is not affected, but please report it with the output of annforge doctor"
        )
    return verdict


def _record() -> Path:
    runtime = cupy.cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"]
    versions = runtime.driverGetVersion(), runtime.runtimeGetVersion(), cupy.__version__
    key = hashlib.sha256(repr((name, versions, source("fused.cu"), source("tiled.cu"))).encode())
    return cache_folder() / f"gpu-{key.hexdigest()[:20]}.json"


def _case(rng: np.random.Generator, dim: int, most: int, sizes: list[int]) -> _Case:
    """Points and groups, for the queries and for the targets. No group repeats a row."""
    points = QuantizedVectors(put(rng.integers(-most, most + 1, (_ROWS, dim), np.int8)), dim)

    def groups(own: list[int]) -> Groups:
        members = np.resize(rng.permutation(_ROWS).astype(np.int32), np.sum(own))
        return Groups.of_sizes(put(members), own)

    return points, groups(sizes), points, groups(sizes[::-1])


def _problem(rng: np.random.Generator) -> str | None:
    """These cases are exact either way, so every bit must agree. With `most` at 1, many tie."""
    sizes = [33, 0, 1, 7, 130, 32, 64, 9]
    for dim, most, k in ((64, 127, 8), (192, 127, 1), (128, 1, 5)):
        weights = put(rng.integers(1, 3, (_ROWS, 2)).astype(np.float32)) if k == 5 else None
        arguments = *_case(rng, dim, most, sizes), k, weights
        expected = get(tiled_nearest(*arguments).packed)
        try:
            if not np.array_equal(get(fused_nearest(*arguments).packed), expected):
                return "gives wrong neighbours"
        except Exception as error:  # NVRTC and the driver each raise their own
            return f"fails with {type(error).__name__}"
    return None


def _timed(rng: np.random.Generator) -> Verdict:
    """On a graph's usual leaves, and on more of them until the time can be trusted."""
    leaves = 4
    while True:
        arguments = *_case(rng, 128, 127, [_LEAF] * leaves), 4
        ways = (partial(way, *arguments) for way in (fused_nearest, tiled_nearest))
        seconds = [min(_seconds(way) for _ in range(3)) for way in ways]
        if max(seconds) >= _ENOUGH_SECONDS or leaves >= _MOST_LEAVES:
            return Verdict(None, *seconds)
        leaves *= 4


def _seconds(way: Callable[[], Edges]) -> float:
    began = time.perf_counter()
    get(way().packed[:1])  # which waits for the device
    return time.perf_counter() - began
