"""Runs a plan's tasks on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..errors import InputError
from ..storage.files import Place
from .budget import Budget
from .meter import reusing_memory
from .plan import Progress
from .preflight import code_version, require_access
from .runner import Item, Runner, Task, gate

GPU_RESOURCE = "annforge-gpu"  # each GPU worker has one, so it runs one such task at a time
_RETRIES = 2


class ClusterRunner(Runner):
    in_process = False

    def __init__(self, client: Any, budget: Budget, progress: Progress | None) -> None:
        super().__init__(budget, progress)
        self._client = client

    def require_access(self, inputs: Sequence[Place], output: Place) -> None:
        require_access(self._client, inputs, output)

    def _run_tasks(
        self, name: str, task: Task, items: list[Item], ended: Callable[[], None]
    ) -> list[tuple[Any, int]]:
        from distributed import KilledWorker, as_completed

        futures = self._client.map(
            partial(_on_worker, code_version(), task),
            items,
            key="annforge-" + name.replace(" ", "-"),
            pure=False,
            retries=_RETRIES,
            resources={GPU_RESOURCE: 1} if task.device == "cuda" else None,
        )
        results = {}
        try:
            for future, result in as_completed(futures, self._client.loop, with_results=True):
                if isinstance(result, InputError):
                    raise result
                results[future.key] = result
                future.release()  # or Dask would run it again, should its worker die
                ended()
        except BaseException as error:
            self._client.cancel(futures)
            if isinstance(error, InputError):
                self._let_tasks_end()
            if isinstance(error, KilledWorker):
                raise MemoryError(
                    f"a task of the stage {name!r} keeps losing its worker, most likely for lack "
                    "of memory; lower --shard-rows, or give the workers more"
                ) from None
            raise
        return [results[future.key] for future in futures]

    def _let_tasks_end(self) -> None:
        """Cancelling does not stop a running task, which could write after the tidying up."""
        submit = partial(self._client.submit, _await_idle, pure=False, allow_other_workers=True)
        self._client.gather([submit(workers=[worker]) for worker in self._client.nthreads()])


def _await_idle() -> None:
    with gate.admit(1, usable=0):
        pass


def _on_worker(version: str, task: Task, item: Item) -> Any:
    from distributed import get_worker

    if code_version() != version:
        return InputError(
            f"the worker {get_worker().address} has joined with annforge {code_version()}, "
            f"not {version}; stop it, and run this again"
        )
    try:
        with reusing_memory():
            return task.run(get_worker().state.nthreads, item)
    except InputError as error:
        return error  # raised, Dask would retry it and log a traceback
