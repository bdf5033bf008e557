"""How fast a core computes and storage moves bytes: as assumed, or as a short trial finds."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...kernels import kernels_of
from ...kernels.arrays import Host
from ...runtime.runner import local_kernels
from ...storage.blocks import most_block_rows
from ...storage.costs import Cost, Routine
from ...storage.durable import sync_path
from ...storage.scratch import Scratch
from ...storage.sources import Source

_WARM_UP_ROWS, _LATENT_DIMENSIONS, _CLUSTERS = 512, 12, 64
_MOST_MULTIPLY_ADDS = 2**35  # of one routine's trial, which then takes under a second
_FILES, _FILE_BYTES = 8, 2**22


class Storage(NamedTuple):
    """The seconds that one task needs for a byte, or for a request."""

    read: float
    write: float
    request: float

    def seconds(self, cost: Cost) -> float:
        streaming = cost.read_bytes * self.read + cost.written_bytes * self.write
        return streaming + cost.requests * self.request


@dataclass(frozen=True)
class Rates:
    waiting: Storage
    handling: Storage  # a core's part in it, such as copies and checksums
    row_seconds: Callable[[Routine], float]  # on one core

    def computing(self, cost: Cost) -> float:
        working = sum(rows * self.row_seconds(routine) for routine, rows in cost.work.items())
        return working + self.handling.seconds(cost)

    def seconds(self, cost: Cost) -> float:
        return self.computing(cost) + self.waiting.seconds(cost)


STREAM_RATE, LATENCY, _IN_FLIGHT = 100 * 2**20, 0.025, 4  # requests that a task overlaps, usually
# They weigh one task against another in the same way on any machine.
ASSUMED = Rates(
    Storage(1 / STREAM_RATE, 1 / STREAM_RATE, LATENCY / _IN_FLIGHT),
    Storage(1e-9, 1e-9, 5e-4),
    lambda each: each.multiply_adds / 5e10,
)


def measured(like: Source, object_storage: bool) -> Rates:
    """Each routine is tried when it is first asked for, and only once in a process."""
    rates = replace(ASSUMED, row_seconds=partial(_row_seconds, like.dim, like.dtype.name))
    return rates if object_storage else Rates(*_disk(), rates.row_seconds)


@cache
def _row_seconds(dim: int, dtype: str, routine: Routine) -> float:
    """In this thread's own processor time, which other programs hardly change."""
    kernels = kernels_of("cpu")
    rows = synthetic_rows(most_block_rows(dim), dim, dtype)
    rows = rows[: max(_WARM_UP_ROWS, int(_MOST_MULTIPLY_ADDS / routine.multiply_adds))]
    kernels.use_threads(1)
    try:
        routine.prepare(kernels, rows[:_WARM_UP_ROWS], *routine.settings)()  # loads its kernels
        timed = routine.prepare(kernels, rows, *routine.settings)
        began = time.thread_time()
        timed()
        return (time.thread_time() - began) / len(rows)
    finally:
        local_kernels("cpu")  # which gives them all their threads again


@lru_cache(1)
def synthetic_rows(count: int, dim: int, dtype: str) -> Host:
    """Rows that, like embeddings, form clusters near a surface of few dimensions."""
    rng = np.random.default_rng(0)

    def normal(shape: tuple[int, ...]) -> Host:
        return rng.standard_normal(shape, np.float32)

    centres = normal((_CLUSTERS, _LATENT_DIMENSIONS))[rng.integers(_CLUSTERS, size=count)]
    rows = np.sin((centres + normal(centres.shape)) @ normal((_LATENT_DIMENSIONS, dim)) / 5)
    if np.dtype(dtype).itemsize > 1:
        return rows
    return (100 * rows + 128 * (dtype == "uint8")).astype(dtype)


@cache
def _disk() -> tuple[Storage, Storage]:
    """Waiting and handling, in the temporary folder. A large job's files leave the page cache."""
    values = np.ones(_FILE_BYTES, np.uint8)
    with tempfile.TemporaryDirectory(prefix="annforge-") as folder:
        scratch = Scratch(Path(folder))

        def write(name: str) -> None:
            scratch.save(name, values=values)
            sync_path(Path(folder, name))
            if hasattr(os, "posix_fadvise"):
                with Path(folder, name).open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

        request = _seconds(lambda name: scratch.save(name, values=values[:1]))
        writing, reading = _seconds(write) / _FILE_BYTES, _seconds(scratch.load) / _FILE_BYTES
    waiting, handling = np.transpose([reading, writing, request]).tolist()
    return Storage(*waiting), Storage(*handling)


def _seconds(use: Callable[[str], object]) -> Host:
    """The least by the clock, since other programs only add to it; and the usual CPU time."""
    moments = [(time.perf_counter(), time.thread_time())]
    for number in range(_FILES):
        use(str(number))
        moments.append((time.perf_counter(), time.thread_time()))
    clock, processor = np.diff(moments, axis=0).T
    return np.array([clock.min(), np.median(processor)])
