"""Runs a plan, stage by stage, on threads in this process unless a subclass has workers."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from ..errors import DamagedScratchError, notice
from ..kernels import Device, Kernels, kernels_of, running_on
from ..storage.files import Location
from ..storage.journal import Journal, task_name
from ..storage.receipts import Receipt, with_receipt
from .budget import CPU_COUNT, Budget, Gate
from .meter import metered, release_memory
from .plan import Plan, Progress, Stage

Item: TypeAlias = tuple[str, Any]  # a task's name in the journal, and its input
_MOST_REPAIRS = 3
_CHECK_BYTES = 2**24
gate = Gate()


class Outcome(NamedTuple):
    statistics: dict[str, Any]
    seconds: dict[str, float]
    peaks: dict[str, int]  # the most that any worker's process held
    receipts: list[Receipt]  # of every task, whenever it ran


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
        """With a journal, a task that has finished is run again only if its files are damaged."""
        self.budget.require_fit(plan)
        for _ in range(_MOST_REPAIRS if journal else 0):
            try:
                return self._run_stages(plan, journal)
            except DamagedScratchError:
                if not (journal and journal.heading()):
                    raise
        return self._run_stages(plan, journal)

    def _run_stages(self, plan: Plan, journal: Journal | None) -> Outcome:
        outcome, done = Outcome({}, {}, {}, []), self._still_done(plan, journal) if journal else {}
        for position, stage in enumerate(plan):
            began, names = time.perf_counter(), _task_names(position, stage)
            items = [
                (name, stage.inputs(number) if stage.inputs else number)
                for number, name in enumerate(names)
                if name not in done
            ]
            runner = ThreadRunner(self.budget, None) if stage.local else self
            task = runner._task(stage, journal)
            ended = self._counter(stage, stage.tasks - len(items))
            results = runner._run_tasks(stage.name, task, items, ended)
            done |= {name: receipt for (name, _), (receipt, _) in zip(items, results, strict=True)}
            outcome.seconds[stage.name] = round(time.perf_counter() - began, 3)
            outcome.peaks[stage.name] = max((peak for _, peak in results), default=0)
            outcome.receipts.extend(done[name] for name in names)
            if stage.summarize:
                outcome.statistics.update(stage.summarize([done[name].summary for name in names]))
        return outcome

    def _still_done(self, plan: Plan, journal: Journal) -> dict[str, Receipt]:
        """A task that runs again may write other bytes, so the stages after it start afresh."""
        if not (finished := sorted(journal.finished())):
            return {}
        stage = Stage.on_host("check scratch", journal.checked, len(finished), _CHECK_BYTES)
        items = [(name, name) for name in finished]
        results = self._run_tasks(stage.name, self._task(stage, None), items, lambda: None)
        whole = {name: each.summary for name, (each, _) in zip(finished, results, strict=True)}
        kept: dict[str, Receipt] = {}
        for position, stage in enumerate(plan):
            own = {name: whole[name] for name in _task_names(position, stage) if whole.get(name)}
            kept |= own
            if len(own) < stage.tasks:
                break
        if len(kept) < len(finished):
            notice(f"some of the job's files are missing or damaged; redoing from {stage.name!r}")
            journal.forget(name for name in finished if whole[name] and name not in kept)
            journal.forget(name for name in finished if not whole[name])
        return kept

    def _task(self, stage: Stage, journal: Journal | None) -> Task:
        device = self.budget.device if stage.on_device else "cpu"
        usable, syncs = self.budget.on_host, not self.in_process
        return Task(stage.task, stage.peak_bytes, usable, device, journal, syncs)

    def require_access(self, inputs: Sequence[Location], output: Location) -> None:  # noqa: B027
        """Raises unless every worker can read the inputs, and write in the output."""

    def _counter(self, stage: Stage, already: int) -> Callable[[], None]:
        done = iter(range(already, stage.tasks + 1))

        def tell() -> None:
            if self._progress:
                self._progress(stage.name, next(done), stage.tasks)

        tell()
        return tell

    @abstractmethod
    def _run_tasks(
        self, name: str, task: Task, items: list[Item], ended: Callable[[], None]
    ) -> list[tuple[Any, int]]: ...


def _task_names(position: int, stage: Stage) -> list[str]:
    return [task_name(position, number) for number in range(stage.tasks)]


@dataclass(frozen=True)
class Task:
    work: Callable[[Any], Any]
    peak_bytes: int
    usable: int
    device: Device
    journal: Journal | None
    syncs: bool  # its own outputs

    def run(self, threads: int, item: Item) -> tuple[Receipt, int]:
        name, work = item[0], partial(with_receipt, partial(self.work, item[1]), self.syncs)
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
        threads = CPU_COUNT if task.device == "cpu" else 1
        pool, waiting = ThreadPoolExecutor(threads, "annforge-task"), enumerate(items)
        running: dict[Future[tuple[Receipt, int]], int] = {}
        results: dict[int, tuple[Receipt, int]] = {}
        try:
            while len(results) < len(items):  # so that a failure, or Ctrl-C, starts no more tasks
                for number, item in islice(waiting, threads - len(running)):
                    running[pool.submit(task.run, CPU_COUNT, item)] = number
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    results[running.pop(future)] = future.result()
                    ended()
            return [results[number] for number in range(len(items))]
        except Exception:
            pool.shutdown()  # so that no task writes after the failure has been tidied up
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait
