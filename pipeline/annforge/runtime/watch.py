"""Calls a Dask client with time limits and notices, since it would wait for ever in silence."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from ..errors import BusyError, notice
from .waiting import Wait, call_watched

_SLOW_SECONDS = 10
_ANSWER_SECONDS = 120  # at least, since a worker's first answer needs imports, or a compiler


class Watch:
    """`explain` says what is known of workers that have not come, or raises if none will."""

    def __init__(self, client: Any, limit: float, explain: Callable[[], str] = str) -> None:
        self.client, self.limit, self._explain = client, limit, explain
        self._scheduler = f"the scheduler at {getattr(client.scheduler, 'address', 'its address')}"
        self._failure: OSError | None = None
        self._demand: Any = None

    def workers(self) -> dict[str, Any]:
        """The scheduler's description of each worker, by address."""
        wait = Wait(self.limit, _SLOW_SECONDS)

        def meanwhile() -> None:
            self.require_connection()
            try:
                wait.goes_on(f"{self._scheduler} does not answer")
            except TimeoutError as error:
                self._failure = error
                raise

        def ask() -> Any:  # scheduler_info would hide a failure behind its last answer
            return self.client.sync(self.client.scheduler.identity, n_workers=-1)

        while True:
            self.require_connection()
            try:
                workers = call_watched(ask, meanwhile)["workers"]
            except OSError:
                meanwhile()
                time.sleep(0.5)
            else:
                wait.ends()
                return workers

    def require_connection(self) -> None:
        """Dask tries to connect again for some seconds, and then closes the client."""
        if self.client.status == "connecting" and not self._failure:
            notice(f"lost the connection to {self._scheduler}; trying to connect again")
            deadline = time.monotonic() + self.limit
            while self.client.status == "connecting" and time.monotonic() < deadline:
                time.sleep(0.1)
        if self.client.status != "running" and not self._failure:
            self._failure = ConnectionError(
                f"{self._scheduler} has stopped, or cannot be reached; once it answers, run the "
                "same command again to continue"
            )
        if self._failure:
            raise self._failure from None

    def call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Calls one of the client's methods, and raises if the cluster stops answering."""
        wait = Wait(max(self.limit, _ANSWER_SECONDS), 3 * _SLOW_SECONDS)

        def meanwhile() -> None:
            self.workers()
            wait.goes_on(f"a worker of {self._scheduler} does not answer")

        self.require_connection()
        try:
            return call_watched(partial(method, *arguments, **options), meanwhile)
        except OSError:
            self.workers()  # which names the cause, if that is the scheduler
            raise

    def run(self, function: Callable[..., Any], *arguments: Any, on: Any = None) -> dict[str, Any]:
        """The result or the error of each worker. Those that have left are passed over.

        `function` must be one that is pickled by name: bytecode crashes another Python.
        """
        found = self.call(self.client.run, function, *arguments, workers=on, on_error="return")
        return {worker: each for worker, each in found.items() if not isinstance(each, OSError)}

    def await_first_worker(self) -> None:
        """A cluster that never gets one is bad input, unlike one that loses its workers."""
        try:
            self.await_workers()
        except TimeoutError as error:
            raise self._failure or BusyError(*error.args) from None

    def await_workers(self, count: int = 1, quiet: float = 0) -> None:
        wait, pause = Wait(self.limit, quiet), 0.05
        while reason := self.shortage(count):
            if self._demand is None:
                # An adaptive cluster grows only for a task, and keeps a worker that has a result.
                self._demand = self.client.submit(int, pure=False)
            wait.goes_on(reason)
            time.sleep(pause := min(pause * 1.1, 1))
        wait.ends()

    def shortage(self, count: int = 1, resource: str | None = None) -> str | None:
        """Why fewer than `count` workers can take tasks, if that is so."""
        states = Counter(_state(worker, resource) for worker in self.workers().values())
        if (able := states.pop("able", 0)) >= count:
            return None
        has = f"{able} of {count} workers" if able else "no workers"
        others = ", ".join(f"{number} {state}" for state, number in states.items())
        has += f" that can take a task ({others})" if others else ""
        return ", and ".join(filter(None, [f"{self._scheduler} has {has}", self._explain()]))


def _state(worker: dict[str, Any], resource: str | None) -> str:
    if resource and resource not in worker["resources"]:
        return "without a GPU"
    if worker["status"] == "running" or worker["metrics"].get("task_counts", {}).get("executing"):
        return "able"
    return {"paused": "paused for lack of memory", "init": "starting"}.get(
        worker["status"], "closing"
    )
