"""How much memory a worker's tasks may use, and whether a plan fits in it."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import psutil

from ..errors import InputError
from ..kernels import Device
from ..kernels.arrays import LARGEST_TILE
from ..storage.files import Location, can_rename, free_bytes
from .cgroups import core_limits, memory_limits
from .plan import Plan, Stage

_PROCESS = 200 * 2**20  # Python, the libraries and the compiled kernels
_RESERVED = 300 * 2**20  # for those, with room for readers' libraries and for CUDA's
_LOADED_LATER = 80 * 2**20  # of _PROCESS, once a job has begun
_ARENA = 64 * 2**20  # glibc may keep this much, for each thread, of what earlier stages freed
_HEADROOM = 0.25
_TASKS_PER_THREAD = 3  # on object storage
_FEWEST_TASKS_PER_GPU, MOST_TASKS_PER_GPU = 3, 8  # one reads, one computes and one writes


def _count_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *core_limits()])


CPU_COUNT = _count_cores()


def format_bytes(size: int) -> str:
    import dask.utils  # a tenth of a second, which a job in one process can often save

    return dask.utils.format_bytes(size)


def machine_memory() -> int:
    return min([psutil.virtual_memory().total, *memory_limits()])


def parse_size(size: int | str, name: str = "memory") -> int:
    from dask.utils import parse_bytes

    with suppress(ValueError, OverflowError):
        if any(map(str.isdigit, str(size))) and (count := parse_bytes(size)) > 0:
            return count
    raise InputError(f"{name} cannot be {size!r}; give a size such as 4GB or 512MiB")


@dataclass(frozen=True)
class Budget:
    memory: int  # of one worker
    workers: int = 1  # that run kernels
    device_memory: int | None = None  # free on each worker's GPU, if the job runs on GPUs
    threads: int = CPU_COUNT  # of one worker
    object_storage: bool = False  # there, some tasks compute while others wait for an answer

    def writing_to(self, location: Location) -> Budget:
        return replace(self, object_storage=not can_rename(location))

    def share(self, share: float) -> Budget:
        """For one of several things that a process holds at once."""
        on_gpu = self.device_memory and round(share * self.device_memory)
        memory = _RESERVED + round(share * (self.memory - _RESERVED))
        return replace(self, memory=memory, device_memory=on_gpu)

    @property
    def device(self) -> Device:
        return "cpu" if self.device_memory is None else "cuda"

    @property
    def on_host(self) -> int:
        return max(0, int((self.memory - _RESERVED) * (1 - _HEADROOM)))

    @property
    def usable(self) -> int:
        """The bytes for a task that runs kernels. On a GPU, tiles go in the headroom."""
        if self.device_memory is None:
            return self.on_host
        return min(self.on_host, int(self.device_memory * (1 - _HEADROOM)))

    def host_peaks(self, plan: Plan, resident: int = 0) -> list[int]:
        """A worker process's peak in each stage, with as many tasks as it would run at once.

        `resident` is its size before the job, which may include a program's own data.
        """
        process = max(_PROCESS if self.device == "cpu" else _RESERVED, resident + _LOADED_LATER)
        peaks = [0]
        for stage in plan:
            needed = self.host_bytes(stage) * self.at_once(stage)
            kept = min(peaks[-1] - process, self.threads * _ARENA)
            peaks.append(process + max(needed, kept))
        return peaks[1:]

    def on_gpu(self, stage: Stage) -> bool:
        return stage.on_device and self.device == "cuda"

    def host_bytes(self, stage: Stage) -> int:
        """Of one task."""
        return min(stage.peak_bytes, (self.on_gpu(stage) and stage.host_bytes) or stage.peak_bytes)

    def gpu_bytes(self, stage: Stage) -> int:
        """What one task must find free on a GPU that others are using."""
        return stage.peak_bytes + LARGEST_TILE

    def at_once(self, stage: Stage) -> int:
        """How many of its tasks a worker runs side by side."""
        most = self.threads * (_TASKS_PER_THREAD if self.object_storage else 1)
        if self.on_gpu(stage):
            most = min(max(most, _FEWEST_TASKS_PER_GPU), MOST_TASKS_PER_GPU)
        return min(most, stage.tasks, max(1, self.on_host // max(self.host_bytes(stage), 1)))

    def device_peak(self, stage: Stage) -> int:
        """It does not count tiles, which take whatever memory is left."""
        sharing = min(self.at_once(stage), max(1, self.usable // self.gpu_bytes(stage)))
        return sharing * stage.peak_bytes * self.on_gpu(stage)

    def require_fit(self, plan: Plan) -> None:
        for stage in sorted(plan, key=lambda stage: -stage.peak_bytes):
            needed = int(stage.peak_bytes / (1 - _HEADROOM))
            other = f", or {stage.remedy}" if self.on_host and stage.remedy else ""
            if stage.peak_bytes > self.on_host:
                raise InputError(
                    f"the stage {stage.name!r} needs a worker with "
                    f"{format_bytes(needed + _RESERVED)}, and each has "
                    f"{format_bytes(self.memory)}; raise --memory{other}"
                )
            if stage.on_device and stage.peak_bytes > self.usable:
                raise InputError(
                    f"the stage {stage.name!r} needs a GPU with {format_bytes(needed)} free, and "
                    f"there is {format_bytes(self.device_memory or 0)}; use --device cpu{other}"
                )


def require_room(location: Location, needed: int) -> None:
    free = free_bytes(location)
    if free is not None and needed > free:
        raise InputError(
            f"{location} needs about {format_bytes(needed)} of disk, and {format_bytes(free)} is "
            "free; make room, or choose another path"
        )


def budget_within(memory: int | str | None) -> Budget:
    """The budget for work in this process."""
    return Budget(machine_memory() if memory is None else min(parse_size(memory), machine_memory()))


def spare_bytes(usable: int) -> int:
    """The part of the headroom that holds what is read ahead, or is not yet written."""
    return min(usable // 10, 2**30)


class MemoryGate:
    """Holds a task back until its estimate fits beside those that are running in this process."""

    def __init__(self) -> None:
        self._admitted = 0
        self._change = threading.Condition()

    @contextmanager
    def admit(self, size: int, usable: int) -> Iterator[None]:
        with self._change:
            self._change.wait_for(lambda: self._admitted == 0 or self._admitted + size <= usable)
            self._admitted += size
        try:
            yield
        finally:
            with self._change:
                self._admitted -= size
                self._change.notify_all()
