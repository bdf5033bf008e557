"""Runs a plan's tasks on a Dask cluster, whose workers may come and go."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import groupby
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from ..errors import WorkerMemoryError, notice
from ..storage.files import Location, exists
from .admission import admit, count_running, dispatcher
from .budget import Budget, format_bytes
from .plan import Progress
from .preflight import require_access, require_same_software
from .runner import Call, Ended, Runner
from .waiting import Wait
from .watch import Watch

GPU_RESOURCE = "annforge-gpu"  # only workers with a GPU have any; each task there takes one
_RETRIES = 2  # after an exception, and also after Dask itself has given a task up
_QUIET_SECONDS = 3
_LARGEST_GRAPH_BYTES = 2**24
_BUSY = "the workers are busy with others' tasks, or do not answer"


class ClusterRunner(Runner):
    in_process = False

    def __init__(self, watch: Watch, memory: int | None, progress: Progress | None) -> None:
        """Waits for a worker, and plans for those that are there then."""
        self._watch, self._job = watch, uuid4().hex
        self._needs: set[tuple[tuple[Location, ...], Location | None]] = set()
        self._told: set[str] = set()
        self._unanswered: Counter[str] = Counter()
        workers: dict[str, Any] = {}
        while not workers:
            watch.await_first_worker()
            sizes = self._admit(watch.workers())
            workers = {name: each for name, each in watch.workers().items() if name in sizes}
        on_host = Counter(worker["host"] for worker in workers.values())
        limits = [
            min(sizes[name], memory or each["memory_limit"] or sizes[name] // on_host[each["host"]])
            for name, each in workers.items()
        ]
        threads = max(worker["nthreads"] for worker in workers.values())
        super().__init__(Budget(min(limits), len(workers), threads=threads), progress)
        self.first_workers = list(workers)

    def require_access(self, inputs: Sequence[Location], output: Location | None = None) -> None:
        """A worker that has yet to be admitted is checked for the earlier needs then."""
        self._needs.add((tuple(inputs), output))
        require_access(self._watch, require_same_software(self._watch), inputs, output)

    def dask_tiles(self, array: Any, chunks: tuple[tuple[int, ...], ...]) -> list[Any] | None:
        from distributed import futures_of

        ours = all(future.client is self._watch.client for future in futures_of(array))
        return (
            list(array.rechunk(chunks).to_delayed().flat) if ours and _can_be_sent(array) else None
        )

    def _admit(self, workers: Collection[str]) -> dict[str, int]:
        """Checks these workers, and lets them run tasks. Gives the memory of each that answered."""
        checked = require_same_software(self._watch, workers)
        # A folder that has been removed since belongs to a step that has ended.
        self._needs = {(inputs, out) for inputs, out in self._needs if exists(out or inputs[0])}
        for inputs, output in self._needs:
            checked = require_access(self._watch, checked, inputs, output)
        sizes = self._watch.run(admit, self._job, on=checked)
        for worker in workers:
            self._unanswered[worker] = 0 if worker in sizes else self._unanswered[worker] + 1
            if self._unanswered[worker] > _RETRIES and worker in self._watch.workers():
                raise ConnectionError(
                    f"the scheduler cannot call the worker {worker}; open its port, or stop it"
                )
        return sizes

    def _admit_late(self, workers: Collection[str]) -> None:
        for worker, size in self._admit(workers).items():
            if size < 0.9 * self.budget.memory:
                notice(
                    f"the worker {worker} has joined with {format_bytes(size)}, but the job is "
                    f"planned for {format_bytes(self.budget.memory)}; if it runs out, set --memory"
                )

    def _run_calls(self, calls: list[Call], ended: Ended) -> None:
        from distributed import KilledWorker

        resource = GPU_RESOURCE if calls[0][0].device == "cuda" else None
        tasks, finished = _Submitted(self._watch.client, self._job, calls, resource), set[int]()
        losses: Counter[int] = Counter()
        again: Collection[int] = range(len(calls))
        try:
            while len(finished) < len(calls):
                self._watch.require_connection()
                tasks.submit(again)
                outcomes, unadmitted = self._await_outcomes(tasks, resource), set()
                for number, outcome in outcomes.items():
                    if isinstance(outcome, str):
                        unadmitted.add(outcome)
                    elif isinstance(outcome, KilledWorker | CancelledError):
                        losses[number] += 1
                        self._report_loss(calls[number][0].stage, outcome, losses[number])
                    elif isinstance(outcome, BaseException):
                        raise outcome
                    else:
                        finished.add(number)
                        receipt, peak, notices = outcome
                        notice(*(text for text in dict.fromkeys(notices) if text not in self._told))
                        self._told.update(notices)
                        ended(number, receipt, peak)
                again = [number for number in outcomes if number not in finished]
                if unadmitted:
                    self._admit_late(unadmitted)
        except BaseException as error:
            tasks.cancel()
            if isinstance(error, Exception):  # Ctrl-C does not wait
                self._watch.require_connection()
                self._let_tasks_end()
            raise

    def _await_outcomes(self, tasks: _Submitted, resource: str | None) -> dict[int, Any]:
        """A task may take any time: the job is waiting only while none is running."""
        wait, every = Wait(self._watch.limit, _QUIET_SECONDS), min(30, self._watch.limit / 4)
        busy, count_at = None, time.monotonic() + every
        while not (outcomes := tasks.outcomes()):
            shortage = self._watch.shortage(resource=resource)
            if shortage:
                busy, count_at = None, time.monotonic() + every
            elif time.monotonic() > count_at:
                busy = None if self._count_running(self._job) else _BUSY
                count_at = time.monotonic() + every
            if reason := shortage or busy:
                wait.goes_on(reason)
            else:
                wait.ends()
        wait.ends()
        return outcomes

    def _report_loss(self, stage: str, loss: Any, times: int) -> None:
        """Dask gives up a task whose workers die, whether it killed them or they were preempted."""
        task = f"a task of the stage {stage!r}"
        if isinstance(loss, CancelledError):  # as all are when the connection breaks
            if times > _RETRIES:
                raise ConnectionError(f"{task} keeps being cancelled ({loss}); run this again")
            return
        restarts = self._watch.call(self._watch.client.get_events, "worker-restart-memory")
        worker, lost = loss.last_worker.address, times * (loss.allowed_failures + 1)
        if any(event["worker"] == worker for _, event in restarts):
            raise WorkerMemoryError(
                f"{task} keeps losing its worker, which Dask stops for lack of memory; "
                "lower --shard-rows, or give the workers more"
            )
        if times > _RETRIES:
            raise ChildProcessError(
                f"{task} has lost {lost} workers, last {worker}: they were preempted, crashed or "
                "were killed by their system; see their logs, and run the same command to continue"
            )
        notice(f"{task} has lost {lost} workers, last {worker}; trying it again")

    def _let_tasks_end(self) -> None:
        """Cancelling does not stop a running task, which could write after the tidying up."""
        job, self._job = self._job, uuid4().hex  # any later run admits the workers anew
        tell_at = time.monotonic() + _QUIET_SECONDS
        with suppress(OSError):  # the first failure is the one to report
            while running := self._count_running(job, dismiss=True):
                if time.monotonic() > tell_at:
                    notice(f"a task has failed; waiting for the {running} still running to end")
                    tell_at += 600
                time.sleep(0.1)

    def _count_running(self, job: str, dismiss: bool = False) -> int:
        counts = self._watch.run(count_running, job, dismiss).values()
        return sum(count for count in counts if isinstance(count, int))


def _can_be_sent(array: Any) -> bool:
    """A Dask array stays in the client if it holds an open file, or the rows themselves."""
    from distributed.protocol.pickle import dumps

    try:
        buffers: list[Any] = []  # NumPy's arrays go here, and are not copied
        size = len(dumps(array, buffer_callback=buffers.append))
    except Exception:  # a library may raise anything
        return False
    return size + sum(each.raw().nbytes for each in buffers) <= _LARGEST_GRAPH_BYTES


class _Submitted:
    """The calls that are with the scheduler."""

    def __init__(self, client: Any, job: str, calls: list[Call], resource: str | None) -> None:
        self._client, self._job, self._calls = client, job, calls
        self._options = {"retries": _RETRIES, "resources": {resource: 1} if resource else None}
        self._futures: dict[int, Any] = {}
        self._ended: SimpleQueue[tuple[int, Any]] = SimpleQueue()

    def submit(self, numbers: Collection[int]) -> None:
        for _, group in groupby(sorted(numbers), lambda number: self._calls[number][0].stage):
            of_stage = list(group)
            for number, future in zip(of_stage, self._futures_for(of_stage), strict=True):
                self._futures[number] = future
                self._client.loop.add_callback(self._follow, number, future)

    def _futures_for(self, numbers: list[int]) -> list[Any]:
        from dask.base import is_dask_collection
        from dask.delayed import delayed

        task, (_, first_input, *_) = self._calls[numbers[0]]
        function, key = dispatcher(self._job, task), "annforge-" + task.stage.replace(" ", "-")
        arguments = [{"item": self._calls[number][1]} for number in numbers]
        if not (isinstance(first_input, list) and any(map(is_dask_collection, first_input))):
            return self._client.map(function, arguments, key=key, pure=False, **self._options)
        # As one graph, so that Dask stores each tile before it computes many more.
        lazy = [delayed(function)(each, dask_key_name=f"{key}-{uuid4().hex}") for each in arguments]
        return self._client.compute(lazy, optimize_graph=False, **self._options)

    async def _follow(self, number: int, future: Any) -> None:
        try:
            outcome = await future
        except BaseException as error:
            outcome = error
        future.release()  # or Dask would run it again, should its worker die
        self._ended.put((number, outcome))

    def outcomes(self) -> dict[int, Any]:
        """The results and errors that have come, or that come within a second."""
        found: list[tuple[int, Any]] = []
        with suppress(Empty):
            while True:
                found.append(self._ended.get(block=not found, timeout=1))
                del self._futures[found[-1][0]]
        return dict(found)

    def cancel(self) -> None:
        if self._client.status == "running":
            self._client.cancel(list(self._futures.values()))
