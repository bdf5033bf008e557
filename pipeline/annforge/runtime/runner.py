"""Runs plans, stage by stage: on threads in this process, unless a subclass has workers."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar
from uuid import uuid4

from ..errors import DamagedScratchError, notice
from ..kernels import Device, Kernels, kernels_of, running_on
from ..storage.files import Location, remove_files
from ..storage.journal import Journal
from ..storage.receipts import Receipt, with_receipt
from ..storage.requests import allow_spare, write_behind, writing_behind
from ..storage.scratch import unnumbered
from ..storage.stage_cache import caching_for
from .budget import CPU_COUNT, Budget, MemoryGate, spare_bytes
from .gpu_share import Claim, sharing_gpu
from .meter import metered, release_memory
from .plan import Plan, Progress, Stage
from .resume import still_done, task_names

Item: TypeAlias = tuple[str, *tuple[Any, ...]]  # a task's name in the journal, and its inputs
Ended: TypeAlias = Callable[[int, Receipt, int], None]  # a call's number, receipt and peak memory
Result = TypeVar("Result")
_MOST_REPAIRS = 3
_SMALL_BYTES, _ROOM_FOR_A_COMPILER = 2**24, 2**31
_memory_gate = MemoryGate()


class Outcome(NamedTuple):
    statistics: dict[str, Any]
    seconds: dict[str, float]
    peaks: dict[str, int]  # the most that any worker's process held
    receipts: list[Receipt]  # of every task, whenever it ran

    @property
    def summaries(self) -> list[Any]:
        return [receipt.summary for receipt in self.receipts]


@dataclass(frozen=True)
class Task:
    """A stage's function, with all that a worker needs to run it."""

    stage: str
    work: Callable[..., Any]
    peak_bytes: int
    usable: int
    device: Device
    journal: Journal | None
    syncs: bool  # whether it syncs its outputs itself
    at_once: int  # on one worker. Any beyond its threads compute while others wait for storage.
    gpu_claim: Claim | None
    stage_run: str = field(default_factory=lambda: uuid4().hex)

    def run(self, threads: int, item: Item) -> tuple[Receipt, int]:
        name, work = item[0], partial(with_receipt, partial(self.work, *item[1:]), self.syncs)
        kernels_of(self.device).use_threads(threads)
        allow_spare(spare_bytes(self.usable))
        with (
            _memory_gate.admit(self.peak_bytes, self.usable),
            sharing_gpu(self.gpu_claim),
            running_on(self.device),
            caching_for(self.stage_run),
        ):
            return metered(partial(self.journal.once, name, work) if self.journal else work)


Call: TypeAlias = tuple[Task, Item]


@dataclass
class _Running:
    """How far one plan has come."""

    plan: Plan
    journal: Journal | None
    done: dict[str, Receipt]
    position: int = 0
    finished: dict[str, list[Receipt]] = field(default_factory=dict)  # by stage
    outcome: Outcome = field(default_factory=lambda: Outcome({}, {}, {}, []))

    @property
    def stage(self) -> Stage:
        return self.plan[self.position]

    @property
    def names(self) -> list[str]:
        return task_names(self.position, self.stage)

    def items_left(self) -> list[Item]:
        stage, left = (
            self.stage,
            [each for each in enumerate(self.names) if each[1] not in self.done],
        )
        if not left:
            return []
        makers = [stage.inputs or int, *(handover(self.finished) for handover in stage.handed)]
        return [(name, *(make(number) for make in makers)) for number, name in left]

    def end_stage(self) -> None:
        self.finished[self.stage.name] = receipts = [self.done[name] for name in self.names]
        self.outcome.receipts.extend(receipts)
        if summarize := self.stage.summarize:
            self.outcome.statistics.update(summarize([each.summary for each in receipts]))
        self.position += 1

    def free_scratch(self) -> None:
        """As a stage starts: what the one before it was the last to need.

        What the last stage frees goes with the rest of the scratch.
        """
        for name in self.plan[self.position - 1].frees if self.position else ():
            written = (file for receipt in self.outcome.receipts for file, _ in receipt.written)
            alike = (file for file in written if file.name.startswith(name.name))
            names = [file.name for file in alike if unnumbered(file) == name]
            write_behind(partial(remove_files, name.parent, names), name, 0)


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
        ((_, outcome),) = self.run_together([(plan, journal)])
        return outcome

    def run_together(
        self, plans: Sequence[tuple[Plan, Journal | None]]
    ) -> Iterator[tuple[int, Outcome]]:
        """Runs independent plans side by side, and gives each one's number as it finishes."""
        for plan, _ in plans:
            self.budget.require_fit(plan)
        running = {number: self._resumed(*each) for number, each in enumerate(plans)}
        repairs = 0
        while running:
            try:
                self._run_next_stages([r for r in running.values() if r.position < len(r.plan)])
            except DamagedScratchError:
                repairs += 1
                journals = (each.journal for each in running.values())
                if repairs > _MOST_REPAIRS or not all(j and j.header() for j in journals):
                    raise
                running = {number: self._resumed(*plans[number]) for number in running}
            for number in [n for n, each in running.items() if each.position == len(each.plan)]:
                yield number, running.pop(number).outcome

    def map(
        self,
        name: str,
        task: Callable[[Any], Result],
        items: Sequence[Any],
        peak_bytes: int,
        local: bool = False,
    ) -> list[Result]:
        """Runs one stage on the workers' CPUs, with no journal, and gives each item's result."""
        inputs = items.__getitem__
        stage = Stage.on_host(name, task, len(items), peak_bytes, local=local, inputs=inputs)
        return self.run([stage]).summaries if items else []

    def call(self, name: str, function: Callable[[], Result]) -> Result:
        """Runs one small function on a worker, so that the client reads no rows for it."""
        stage = Stage.on_host(name, lambda _: function(), 1, _SMALL_BYTES)
        return self._run_quietly(stage, [0])[0]

    def require_access(self, inputs: Sequence[Location], output: Location | None = None) -> None:  # noqa: B027
        """Raises unless every worker can read the inputs, and write in the output."""

    def dask_tiles(self, array: Any, chunks: tuple[tuple[int, ...], ...]) -> list[Any] | None:
        """A Dask array's tiles, as inputs that workers compute. None if they cannot."""
        return None

    def compiling_ahead(self, kernels: Sequence[str], dtype: Any) -> AbstractContextManager[None]:
        """If these kernels have never been compiled, a spare core and spare memory do that now."""
        spare = CPU_COUNT > 1 and self.budget.usable >= _ROOM_FOR_A_COMPILER
        if not (kernels and spare and self.in_process and self.budget.device == "cpu"):
            return nullcontext()
        from ..kernels.cpu.ahead import compiling_ahead  # see `kernels_of`

        return compiling_ahead(kernels, dtype)

    def _run_next_stages(self, running: list[_Running]) -> None:
        """Stages run together if they need the same device, and progress can tell them apart."""
        if not running:
            return
        first, began = running[0].stage, time.perf_counter()
        alike = [each for each in running if self._device_of(each.stage) == self._device_of(first)]
        runner = ThreadRunner(self.budget, None) if first.local else self
        chosen = {each.stage.name: each for each in reversed(alike)}
        calls, left = list[Call](), dict[str, int]()

        def tell(name: str, peak: int) -> None:
            outcome, tasks = chosen[name].outcome, chosen[name].stage.tasks
            outcome.seconds[name] = round(time.perf_counter() - began, 3)
            outcome.peaks[name] = max(peak, outcome.peaks.get(name, 0))
            if self._progress:
                self._progress(name, tasks - left[name], tasks)

        def ended(number: int, receipt: Receipt, peak: int) -> None:
            task, (name, *_) = calls[number]
            chosen[task.stage].done[name] = receipt
            left[task.stage] -= 1
            tell(task.stage, peak)

        for each in reversed(chosen.values()):
            stage, task = each.stage, runner._task(each.stage, each.journal)
            items = each.items_left()
            calls += [(task, item) for item in items]
            left[stage.name] = len(items)
            tell(stage.name, 0)
        with writing_behind():  # so that no task waits for object storage to free scratch
            for each in chosen.values():
                each.free_scratch()
            if calls:
                runner._run_calls(calls, ended)
        for each in chosen.values():
            each.end_stage()

    def _resumed(self, plan: Plan, journal: Journal | None) -> _Running:
        if not (journal and (finished := sorted(journal.finished()))):
            return _Running(plan, journal, {})
        stage = Stage.on_host("check scratch", journal.checked, len(finished), _SMALL_BYTES)
        checked = zip(finished, self._run_quietly(stage, finished), strict=True)
        start, kept = still_done(plan, {name: found for name, found in checked if found})
        if len(kept) < len(finished):
            name = plan[min(start, len(plan) - 1)].name
            notice(f"some of the job's files are missing or damaged; redoing from {name!r}")
            journal.forget(name for name in finished if name not in kept)
        return _Running(plan, journal, kept)

    def _run_quietly(self, stage: Stage, inputs: Sequence[Any]) -> list[Any]:
        """Each task's summary, with no journal and no progress."""
        task, found = self._task(stage, None), dict[int, Any]()
        calls = [(task, ("", each)) for each in inputs]
        self._run_calls(calls, lambda number, receipt, _: found.update({number: receipt.summary}))
        return [found[number] for number in range(len(inputs))]

    def _device_of(self, stage: Stage) -> tuple[Device, bool]:
        """The device that its tasks run on, and whether they run in the client."""
        return self.budget.device if stage.on_device else "cpu", stage.local

    def _task(self, stage: Stage, journal: Journal | None) -> Task:
        budget = self.budget.writing_to(journal.root) if journal else self.budget
        claim = Claim(budget.gpu_bytes(stage), budget.usable, whole_task=not stage.host_bytes)
        return Task(
            stage.name,
            stage.task,
            budget.host_bytes(stage),
            budget.on_host,
            self._device_of(stage)[0],
            journal,
            not self.in_process,
            budget.at_once(stage),
            claim if budget.on_gpu(stage) else None,
        )

    @abstractmethod
    def _run_calls(self, calls: list[Call], ended: Ended) -> None:
        """Runs calls that all need the same device, and tells `ended` of each as it ends."""


class ThreadRunner(Runner):
    """Kernels release the GIL, so threads use every core with no start-up cost and no copies."""

    in_process = True

    def _run_calls(self, calls: list[Call], ended: Ended) -> None:
        release_memory()
        at_once = max(task.at_once for task, _ in calls)
        threads = max(CPU_COUNT, at_once) if calls[0][0].device == "cpu" else at_once
        pool, waiting = ThreadPoolExecutor(threads, "annforge-task"), enumerate(calls)
        running: dict[Future[tuple[Receipt, int]], int] = {}
        try:
            while True:  # a few at a time, so that a failure, or Ctrl-C, starts no more tasks
                for number, (task, item) in islice(waiting, threads - len(running)):
                    running[pool.submit(task.run, CPU_COUNT, item)] = number
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    ended(running.pop(future), *future.result())
        except Exception:
            pool.shutdown()  # so that no task writes after the failure has been tidied up
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait
