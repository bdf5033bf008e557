"""The worker's side of a job: it runs the job's tasks only once the client has checked it."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import (
    DamagedScratchError,
    InputError,
    PrecisionError,
    UnreachableError,
    collecting_notices,
)
from .budget import Budget, machine_memory
from .meter import reusing_memory
from .runner import Item, Task

# Text, and the task as bytes: a worker that has just joined may lack annforge, or have another
# Python, which the task's bytecode would crash.
_DISPATCH = """(
    worker.annforge_jobs[job].run(worker, task, item)
    if job in getattr(worker := __import__("distributed").get_worker(), "annforge_jobs", ())
    else worker.address
)"""


def dispatcher(job: str, task: Task) -> Callable[[dict[str, Item]], Any]:
    """Takes {"item": item}. A worker that is not admitted to the job only returns its address."""
    from distributed.protocol.pickle import dumps

    return partial(eval, _DISPATCH, {"job": job, "task": dumps(task)})


def admit(job: str, dask_worker: Any) -> int:
    """Returns the worker's memory. Dask's own figure overlooks nested control groups."""
    memory = min(machine_memory(), dask_worker.memory_manager.memory_limit or machine_memory())
    vars(dask_worker).setdefault("annforge_jobs", {}).setdefault(job, _Admission(memory))
    return memory


def count_running(job: str, dismiss: bool, dask_worker: Any) -> int:
    """How many of the job's tasks are running here. After `dismiss`, no more of them start."""
    admission = getattr(dask_worker, "annforge_jobs", {}).get(job)
    return admission.count(dismiss) if admission else 0


class _Admission:
    def __init__(self, memory: int) -> None:
        self._usable = Budget(memory).on_host  # a late worker may have less than was planned for
        self._lock, self._running, self._dismissed = threading.Lock(), 0, False
        self._seceded = 0

    def run(self, worker: Any, pickled: bytes, item: Item) -> Any:
        with self._lock:
            if self._dismissed:
                return worker.address
            self._running += 1
        try:
            task, threads = pickle.loads(pickled), worker.state.nthreads
            task = replace(task, usable=min(task.usable, self._usable))
            overlapping = self._overlapping(task.at_once - threads)
            with overlapping, reusing_memory(), collecting_notices() as notices:
                return *task.run(threads, item), notices
        except (InputError, DamagedScratchError, PrecisionError, UnreachableError) as error:
            return error  # raised, Dask would retry it in vain, and log a traceback
        finally:
            with self._lock:
                self._running -= 1

    @contextmanager
    def _overlapping(self, most: int) -> Iterator[None]:
        """Up to `most` tasks leave Dask's pool of threads, so that it starts others beside them."""
        from distributed import secede

        with self._lock:
            seceding = self._seceded < most
            self._seceded += seceding
        try:
            if seceding:
                secede()
            yield
        finally:
            with self._lock:
                self._seceded -= seceding

    def count(self, dismiss: bool) -> int:
        with self._lock:
            self._dismissed |= dismiss
            return self._running
