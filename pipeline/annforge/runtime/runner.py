"""Runs a plan, stage by stage, on Dask's threads in this process or on a Dask cluster."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.threaded
from dask.system import CPU_COUNT

from ..errors import InputError
from ..kernels import Device, Kernels, kernels_of, running_on
from .budget import Budget, Gate
from .plan import Plan, Progress, Stage

GPU_RESOURCE = "annforge-gpu"  # each GPU worker has one, so it runs one such task at a time
_RETRIES = 2
_gate = Gate()


class Outcome(NamedTuple):
    statistics: dict[str, Any]
    seconds: dict[str, float]


def local_kernels(device: Device) -> Kernels:
    """Kernels for work in this process, on all its cores."""
    kernels = kernels_of(device)
    kernels.use_threads(CPU_COUNT)
    return kernels


class Runner(ABC):
    in_process: bool

    def __init__(self, budget: Budget, progress: Progress | None) -> None:
        self.budget, self._progress = budget, progress

    def run(self, plan: Plan) -> Outcome:
        self.budget.require_fit(plan)
        outcome = Outcome({}, {})
        for stage in plan:
            began, ended = time.perf_counter(), self._counter(stage)
            runner = ThreadRunner(self.budget, None) if stage.local else self
            summaries = runner._run_stage(stage, ended)
            outcome.seconds[stage.name] = round(time.perf_counter() - began, 3)
            if stage.summarize:
                outcome.statistics.update(stage.summarize(summaries))
        return outcome

    def _counter(self, stage: Stage) -> Callable[[], None]:
        done = iter(range(stage.tasks + 1))

        def tell() -> None:
            if self._progress:
                self._progress(stage.name, next(done), stage.tasks)

        tell()
        return tell

    def _device(self, stage: Stage) -> Device:
        return self.budget.device if stage.on_device else "cpu"

    @abstractmethod
    def _run_stage(self, stage: Stage, ended: Callable[[], None]) -> list[Any]: ...


class ThreadRunner(Runner):
    """Kernels release the GIL, so threads use every core with no start-up cost and no copies."""

    in_process = True

    def _run_stage(self, stage: Stage, ended: Callable[[], None]) -> list[Any]:
        device = self._device(stage)
        task = partial(_admitted, stage, self.budget.on_host, device, CPU_COUNT)
        graph = {(stage.name, n): (partial(task, item),) for n, item in enumerate(stage.items())}
        callbacks = [(None, None, None, lambda *_: ended(), None)]
        pool = ThreadPoolExecutor(CPU_COUNT if device == "cpu" else 1, "annforge-task")
        try:
            return list(dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks))
        except Exception:
            pool.shutdown()  # so that no task writes after the failure has been tidied up
            raise
        finally:
            pool.shutdown(wait=False)  # Ctrl-C does not wait


class ClusterRunner(Runner):
    in_process = False

    def __init__(self, client: Any, budget: Budget, progress: Progress | None) -> None:
        super().__init__(budget, progress)
        self._client = client

    def _run_stage(self, stage: Stage, ended: Callable[[], None]) -> list[Any]:
        from distributed import as_completed

        device, sent = self._device(stage), replace(stage, summarize=None, inputs=None)
        futures = self._client.map(
            partial(_on_worker, sent, self.budget.on_host, device),
            stage.items(),
            key="annforge-" + stage.name.replace(" ", "-"),
            pure=False,
            retries=_RETRIES,
            resources={GPU_RESOURCE: 1} if device == "cuda" else None,
        )
        summaries = {}
        try:
            for future, summary in as_completed(futures, self._client.loop, with_results=True):
                if isinstance(summary, InputError):
                    raise summary
                summaries[future.key] = summary
                ended()
        except BaseException as error:
            self._client.cancel(futures)
            if isinstance(error, InputError):
                self._let_tasks_end()
            raise
        return [summaries[future.key] for future in futures]

    def _let_tasks_end(self) -> None:
        """Cancelling does not stop a running task, which could write after the tidying up."""
        submit = partial(self._client.submit, _await_idle, pure=False, allow_other_workers=True)
        self._client.gather([submit(workers=[worker]) for worker in self._client.nthreads()])


def _await_idle() -> None:
    with _gate.admit(1, usable=0):
        pass


def _admitted(stage: Stage, usable: int, device: Device, threads: int, item: Any) -> Any:
    kernels_of(device).use_threads(threads)
    with _gate.admit(stage.peak_bytes, usable), running_on(device):
        return stage.task(item)


def _on_worker(stage: Stage, usable: int, device: Device, item: Any) -> Any:
    from distributed import get_worker

    try:
        return _admitted(stage, usable, device, get_worker().state.nthreads, item)
    except InputError as error:
        return error  # raised, Dask would retry it and log a traceback
