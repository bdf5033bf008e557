"""Runs a plan, stage by stage, on Dask's threads in this process unless a subclass has workers."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask.threaded
from dask.system import CPU_COUNT

from ..kernels import Device, Kernels, kernels_of, running_on
from ..storage.files import Place
from ..storage.journal import Journal
from .budget import Budget, Gate
from .meter import metered, release_memory
from .plan import Plan, Progress, Stage

Item: TypeAlias = tuple[str, Any]  # a task's name in the journal, and its input
gate = Gate()


class Outcome(NamedTuple):
    statistics: dict[str, Any]
    seconds: dict[str, float]
    peaks: dict[str, int]  # the most that any worker's process held


def local_kernels(device: Device) -> Kernels:
    """Kernels for work in this process, on all its cores."""
    kernels = kernels_of(device)
    kernels.use_threads(CPU_COUNT)
    return kernels


class Runner(ABC):
    in_process: bool

    def __init__(self, budget: Budget, progress: Progress | None) -> None:
        self.budget, self._progress = budget, progress

    def run(self, plan: Plan, journal: Journal | None = None) -> Outcome:
        """With a journal, a task that has ever finished is not run again."""
        self.budget.require_fit(plan)
        outcome, finished = Outcome({}, {}, {}), journal.finished() if journal else set()
        for position, stage in enumerate(plan):
            began, names = time.perf_counter(), [f"{position}-{n}" for n in range(stage.tasks)]
            waiting = [n for n, name in enumerate(names) if name not in finished]
            items = [(names[n], stage.inputs(n) if stage.inputs else n) for n in waiting]
            runner = ThreadRunner(self.budget, None) if stage.local else self
            task = Task(
                stage.task, stage.peak_bytes, self.budget.on_host, self._device(stage), journal
            )
            ended = self._counter(stage, stage.tasks - len(waiting))
            results = dict(
                zip(waiting, runner._run_tasks(stage.name, task, items, ended), strict=True)
            )
            outcome.seconds[stage.name] = round(time.perf_counter() - began, 3)
            outcome.peaks[stage.name] = max((peak for _, peak in results.values()), default=0)
            if stage.summarize:
                summaries = [
                    journal.summary(name) if journal and n not in results else results[n][0]
                    for n, name in enumerate(names)
                ]
                outcome.statistics.update(stage.summarize(summaries))
        return outcome

    def require_access(self, inputs: Sequence[Place], output: Place) -> None:  # noqa: B027
        """Raises unless every worker can read the inputs, and write in the output."""

    def _counter(self, stage: Stage, already: int) -> Callable[[], None]:
        done = iter(range(already, stage.tasks + 1))

        def tell() -> None:
            if self._progress:
                self._progress(stage.name, next(done), stage.tasks)

        tell()
        return tell

    def _device(self, stage: Stage) -> Device:
        return self.budget.device if stage.on_device else "cpu"

    @abstractmethod
    def _run_tasks(
        self, name: str, task: Task, items: list[Item], ended: Callable[[], None]
    ) -> list[tuple[Any, int]]: ...


@dataclass(frozen=True)
class Task:
    work: Callable[[Any], Any]
    peak_bytes: int
    usable: int
    device: Device
    journal: Journal | None

    def run(self, threads: int, item: Item) -> tuple[Any, int]:
        name, work = item[0], partial(self.work, item[1])
        kernels_of(self.device).use_threads(threads)
        with gate.admit(self.peak_bytes, self.usable), running_on(self.device):
            return metered(partial(self.journal.once, name, work) if self.journal else work)


class ThreadRunner(Runner):
    """Kernels release the GIL, so threads use every core with no start-up cost and no copies."""

    in_process = True

    def _run_tasks(
        self, name: str, task: Task, items: list[Item], ended: Callable[[], None]
    ) -> list[tuple[Any, int]]:
        release_memory()
        graph = {(name, n): (partial(task.run, CPU_COUNT, item),) for n, item in enumerate(items)}
        callbacks = [(None, None, None, lambda *_: ended(), None)]
        pool = ThreadPoolExecutor(CPU_COUNT if task.device == "cpu" else 1, "annforge-task")
        try:
            return list(dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks))
        except Exception:
            pool.shutdown()  # so that no task writes after the failure has been tidied up
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait
