"""Chooses where a job runs, and starts or joins that cluster."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field

from ..errors import InputError, logger, notice
from ..kernels.probe import NoGpuError, count_gpus, working_gpu
from ..settings import Settings, spelled, toml_file
from ..storage.files import PathOrAddress, local_path
from .budget import budget_within, parse_size
from .cluster_file import ClusterFile
from .cluster_runner import ClusterRunner
from .gpu_share import leave_gpu
from .kubernetes import Kubernetes
from .local import LocalCpus, LocalGpus
from .notebook import or_notebook_bars
from .plan import Progress
from .runner import Runner, ThreadRunner
from .scheduler import Scheduler
from .slurm import Slurm
from .waiting import QUEUE_SECONDS, TIMEOUT_HELP, Duration
from .watch import Watch

CLUSTER_TYPES: dict[str, type[ClusterFile]] = {
    "local-cpus": LocalCpus,
    "local-gpus": LocalGpus,
    "slurm": Slurm,
    "kubernetes": Kubernetes,
    "scheduler": Scheduler,
}


class DeviceChoice(Settings):
    device: Literal["auto", "cpu", "cuda"] = Field(
        "auto", description="auto uses NVIDIA GPUs if they work, and otherwise the CPU."
    )


class DoctorOptions(DeviceChoice):
    rows: int | None = Field(
        None,
        ge=0,
        description="Of the builds that are timed; 0 skips them. Default: 200,000 on a GPU, and "
        "none on a CPU.",
    )


class Workers(Settings):
    cluster: PathOrAddress | None = Field(
        None, description="A cluster file to start, or a Dask scheduler as tcp://HOST:PORT."
    )
    workers: int | None = Field(
        None,
        ge=1,
        description="Worker processes to start. Default: none; with several GPUs, one for each.",
    )
    memory: int | str | None = Field(
        None, description="Host memory per worker, such as 4GB. Default: all that it has."
    )
    worker_timeout: Duration = Field(None, description=TIMEOUT_HELP)


class Resources(Workers, DeviceChoice):
    @property
    def search_device(self) -> str:
        """For searches in this process, which may lack the workers' GPUs."""
        return "cpu" if self.device == "cpu" else "auto"


@contextmanager
def start(resources: Resources, client: Any, progress: Progress | None) -> Iterator[Runner]:
    if sum(choice is not None for choice in (client, resources.cluster, resources.workers)) > 1:
        raise InputError("a client, --cluster and --workers each say where to run; give only one")
    memory = None if resources.memory is None else parse_size(resources.memory)
    timeout, progress = resources.worker_timeout, or_notebook_bars(progress)
    with ExitStack() as stack:
        device, expected, watch = resources.device, 1, None
        if resources.cluster is not None:
            described = read_cluster_file(resources.cluster)
            if "auto" not in (device, described.device) and device != described.device:
                raise InputError(
                    f"{resources.cluster} starts {described.device} workers; "
                    f"drop --device {device}, or change the file"
                )
            memory = memory or (None if described.memory is None else parse_size(described.memory))
            given = {"memory": memory, "worker_timeout": timeout or described.worker_timeout}
            watch = described.model_copy(update=given).start(stack)
            device = described.device if device == "auto" else device
            expected = described.expected_workers
        elif resources.workers is None and (client := client or _current_client()):
            watch = Watch(client, timeout or QUEUE_SECONDS)
        local = {"workers": resources.workers, "memory": memory, "worker_timeout": timeout}
        runner = _on_first_that_works(stack, device, watch, local, progress)
        runner.budget = replace(runner.budget, workers=max(runner.budget.workers, expected))
        if timeout and runner.in_process:
            notice("worker_timeout has no effect: this job runs in its own process")
        yield runner


def _on_first_that_works(stack: ExitStack, device: str, *where: Any) -> Runner:
    if device != "cpu":
        try:
            with ExitStack() as attempt:
                runner = _on_gpus(attempt, *where)
                stack.push(attempt.pop_all())
            return runner
        except NoGpuError as error:
            if device == "cuda":
                raise
            logger.info(f"running on the CPU: {error}")
    return _on_cpus(stack, *where)


def _on_cpus(
    stack: ExitStack, watch: Watch | None, local: dict[str, Any], progress: Progress | None
) -> Runner:
    if local["workers"]:
        watch = LocalCpus(**local).start(stack)
    if watch is None:
        return ThreadRunner(budget_within(local["memory"]), progress)
    return ClusterRunner(watch, local["memory"], progress)


def _on_gpus(
    stack: ExitStack, watch: Watch | None, local: dict[str, Any], progress: Progress | None
) -> Runner:
    if watch is None and local["workers"] is None and count_gpus() == 1:  # this is its worker
        free = working_gpu().free_bytes
        stack.callback(leave_gpu)
        return ThreadRunner(replace(budget_within(local["memory"]), device_memory=free), progress)
    watch = watch or LocalGpus(**local).start(stack)
    from .gpus import gpu_shares, marking_gpu_workers  # importing distributed is slow

    runner = ClusterRunner(watch, local["memory"], progress)
    shares = gpu_shares(watch, runner.first_workers)
    stack.enter_context(marking_gpu_workers(watch))
    runner.budget = replace(runner.budget, workers=len(shares), device_memory=min(shares))
    return runner


def read_cluster_file(path: str) -> ClusterFile:
    if "://" in path:
        return Scheduler(address=path)
    file = local_path(path)
    with toml_file(file, "a cluster file, or a scheduler as tcp://HOST:PORT") as table:
        name = table.pop("type", None)
        if name is None:
            raise InputError(f"it has no type; add one of: {', '.join(CLUSTER_TYPES)}")
        name = spelled("cluster type", str(name), CLUSTER_TYPES)
        for key in CLUSTER_TYPES[name].paths:
            if isinstance(table.get(key), str):
                table[key] = os.path.join(file.parent, os.path.expanduser(table[key]))
        return CLUSTER_TYPES[name](**table)


def _current_client() -> Any:
    if "distributed" in sys.modules:  # otherwise there is none, and the import is slow
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None
