"""Chooses where a job runs, and starts or joins that cluster."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal

import dask
from dask.system import CPU_COUNT
from pydantic import Field

from ..errors import InputError
from ..settings import Settings
from .budget import Budget, budget_within, machine_memory, parse_size
from .plan import Progress
from .runner import ClusterRunner, Runner, ThreadRunner

_CONNECT_SECONDS = 15
_FIRST_WORKER_SECONDS = 600


class Resources(Settings):
    cluster: str | None = Field(None, description="A Dask scheduler to run on: tcp://HOST:PORT.")
    workers: int | None = Field(
        None, ge=1, description="Start this many worker processes. Default: threads in this one."
    )
    memory: int | str | None = Field(
        None, description="Memory per worker, such as 4GB. Default: all that it has."
    )
    device: Literal["auto", "cpu", "cuda"] = Field(
        "auto", description="auto or cpu. There are no CUDA kernels yet."
    )


@contextmanager
def start(resources: Resources, client: Any, progress: Progress | None) -> Iterator[Runner]:
    if resources.device == "cuda":
        raise InputError("this version of annforge has no CUDA kernels; use --device cpu")
    if sum(choice is not None for choice in (client, resources.cluster, resources.workers)) > 1:
        raise InputError("a client, --cluster and --workers each say where to run; give only one")
    memory = None if resources.memory is None else parse_size(resources.memory)
    with ExitStack() as stack:
        if resources.workers:
            client = _start_workers(stack, resources.workers, memory)
        elif resources.cluster is not None:
            client = stack.enter_context(_connect(resources.cluster))
        elif client is None:
            client = _current_client()
        if client is None:
            yield ThreadRunner(budget_within(memory), progress)
        else:
            yield ClusterRunner(client, _budget_of(client, memory), progress)


def _current_client() -> Any:
    if "distributed" in sys.modules:  # otherwise there is none, and the import is slow
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


def _start_workers(stack: ExitStack, workers: int, memory: int | None) -> Any:
    from distributed import Client, LocalCluster

    # Tasks return only summaries, so there is nothing to spill, and pausing would never end.
    off = ("target", "spill", "pause")
    settings = {f"distributed.worker.memory.{name}": False for name in off}
    stack.enter_context(dask.config.set({**settings, "distributed.worker.profile.enabled": False}))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        memory_limit=memory or machine_memory() // workers,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _connect(address: str) -> Any:
    from distributed import Client

    if not address.startswith(("tcp://", "tls://")):
        raise InputError(f"cluster cannot be {address!r}; give a scheduler as tcp://HOST:PORT")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); start one, or fix --cluster"
        ) from None


def _budget_of(client: Any, memory: int | None) -> Budget:
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
    except TimeoutError:
        raise InputError("the cluster has no workers; start some, and run this again") from None
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [limit for limit in (memory, *(w["memory_limit"] for w in workers)) if limit]
    return Budget(min(limits, default=machine_memory() // len(workers)), len(workers))
