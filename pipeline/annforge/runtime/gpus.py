"""Finds out which of a cluster's workers can use a GPU, and marks them for the scheduler."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

from distributed import Status, WorkerPlugin

from ..errors import notice
from ..kernels.probe import Gpu, NoGpuError, working_gpu
from .budget import MOST_TASKS_PER_GPU
from .cluster_runner import GPU_RESOURCE
from .gpu_share import leave_gpu
from .watch import Watch


async def _probe() -> Gpu | str:
    try:
        return await asyncio.to_thread(working_gpu)  # compiling must not stop the heartbeat
    except NoGpuError as error:
        return str(error)


class _MarkGpuWorkers(WorkerPlugin):
    """Also runs on each worker that joins or restarts later."""

    async def setup(self, worker: Any) -> None:
        if isinstance(await _probe(), Gpu):
            await worker.set_resources(**{GPU_RESOURCE: MOST_TASKS_PER_GPU})
            if worker.status == Status.running:
                # The scheduler looks again at tasks that lacked a worker only when one resumes.
                worker.status = Status.paused
                worker.status = Status.running

    def teardown(self, worker: Any) -> None:
        leave_gpu()


def gpu_shares(watch: Watch, workers: list[str]) -> list[int]:
    """The free device memory of each worker that has a working GPU. There is at least one."""
    found = watch.run(_probe, on=workers)
    gpus = [gpu for gpu in found.values() if isinstance(gpu, Gpu)]
    reasons = Counter(str(reason) for reason in found.values() if not isinstance(reason, Gpu))
    if not gpus:
        raise NoGpuError(f"on the workers, {next(iter(reasons), 'no GPU answers')}")
    for reason, count in reasons.items():
        notice(f"{count} of {len(found)} workers will only read and write files: {reason}")
    sharing = Counter(gpu.place for gpu in gpus)
    return [gpu.free_bytes // sharing[gpu.place] for gpu in gpus]


@contextmanager
def marking_gpu_workers(watch: Watch) -> Iterator[None]:
    name = f"annforge-gpus-{uuid4().hex}"
    watch.call(watch.client.register_plugin, _MarkGpuWorkers(), name=name)
    try:
        yield
    finally:
        with suppress(OSError, ValueError):  # the cluster is gone, or a worker is just starting
            watch.call(watch.client.unregister_worker_plugin, name)
