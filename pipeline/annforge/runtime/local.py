"""Clusters of worker processes on this machine, for cluster files and for `--workers`."""

from __future__ import annotations

import logging
from abc import abstractmethod
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal

from pydantic import Field

from ..errors import InputError, notice
from ..kernels.probe import INSTALL, NoGpuError, count_gpus
from .budget import CPU_COUNT, machine_memory, parse_size
from .cluster_file import ClusterFile, connect, require_package
from .waiting import LOCAL_SECONDS, Wait, call_watched
from .watch import Watch

_QUIET_SECONDS = 15
_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    "silence_logs": logging.CRITICAL,
}


class LocalWorkers(ClusterFile):
    default_limit = LOCAL_SECONDS

    threads_per_worker: int | None = Field(
        None, ge=1, description="Default: an equal share of the cores."
    )

    def start(self, stack: ExitStack) -> Watch:
        import dask
        import distributed  # noqa: F401  # loads Dask's defaults, before ours override them

        # Tasks return only summaries, so there is nothing to spill, and pausing would never end.
        off = ("memory.target", "memory.spill", "memory.pause", "profile.enabled")
        stack.enter_context(dask.config.set({f"distributed.worker.{key}": False for key in off}))
        wait = Wait(self.limit, _QUIET_SECONDS)
        starting = partial(wait.goes_on, "the workers on this machine have not started")
        cluster = stack.enter_context(call_watched(self._cluster, starting))
        wait.ends()
        watch = Watch(connect(stack, cluster), self.limit)
        watch.await_workers(len(cluster.worker_spec), _QUIET_SECONDS)
        return watch

    @abstractmethod
    def _cluster(self) -> Any: ...

    def _sized(self, workers: int) -> dict[str, Any]:
        memory = machine_memory() // workers if self.memory is None else parse_size(self.memory)
        threads = self.threads_per_worker or max(1, CPU_COUNT // workers)
        sizes = {"n_workers": workers, "threads_per_worker": threads, "memory_limit": memory}
        return sizes | _LOOPBACK


class LocalCpus(LocalWorkers):
    device = "cpu"

    workers: int = Field(1, ge=1, description="Worker processes.")

    @property
    def worker_sizes(self) -> dict[str, Any]:
        sizes = {"workers": self.workers, "threads": self.threads_per_worker, "memory": self.memory}
        return {name: size for name, size in sizes.items() if size}

    def _cluster(self) -> Any:
        import dask
        from distributed import LocalCluster

        preload = [*dask.config.get("distributed.worker.preload"), f"{__package__}.warm_up"]
        return LocalCluster(preload=preload, **self._sized(self.workers))


class LocalGpus(LocalWorkers):
    device = "cuda"

    workers: int | None = Field(
        None, ge=1, description="GPUs to use, with a worker each. Default: all that are visible."
    )
    rmm_pool_size: int | str | None = Field(
        None, description="An RMM memory pool of this size on each GPU. Default: CuPy's own pool."
    )
    protocol: Literal["tcp", "ucx"] = Field("tcp", description="How the workers talk: tcp or ucx.")
    enable_nvlink: bool = Field(False, description="With ucx: use NVLink.")
    enable_infiniband: bool = Field(False, description="With ucx: use InfiniBand.")

    @property
    def worker_sizes(self) -> dict[str, Any]:
        sizes = {"threads": self.threads_per_worker, "memory": self.memory}
        given = {name: size for name, size in sizes.items() if size}
        return {"workers": self.workers, "gpu_memory": None, **given}

    def options(self) -> dict[str, Any]:
        """The arguments of LocalCUDACluster."""
        if self.protocol != "ucx" and (self.enable_nvlink or self.enable_infiniband):
            raise InputError("NVLink and InfiniBand need UCX; set protocol = 'ucx'")
        visible = count_gpus()
        if (self.workers or 0) > visible:
            notice(f"workers shrinks to {visible}, one for each visible GPU")
        options = self._sized(min(self.workers or visible, visible))
        options["device_memory_limit"] = None  # dask-cuda spills only results, which are tiny
        if self.rmm_pool_size is not None:
            require_package("rmm", "rmm_pool_size", "rmm-cu13 or rmm-cu12")
            options["rmm_pool_size"] = parse_size(self.rmm_pool_size, "rmm_pool_size")
            options["rmm_allocator_external_lib_list"] = ["cupy"]
        if self.protocol == "ucx":
            require_package(
                "distributed_ucxx", "ucx", "distributed-ucxx-cu13 or distributed-ucxx-cu12"
            )
            options |= self.model_dump(include={"protocol", "enable_nvlink", "enable_infiniband"})
            options["enable_tcp_over_ucx"] = True
        return options

    def _cluster(self) -> Any:
        options = self.options()
        try:
            from dask_cuda import LocalCUDACluster

            return LocalCUDACluster(**options)
        except Exception as error:  # NVML's errors have no common base with CUDA's
            raise NoGpuError(f"dask-cuda does not start ({error!r}); {INSTALL}") from None
