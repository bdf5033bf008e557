"""Starts local CPU workers as forks of one process, which imports while the command does.

It is for a command's own process only: the server is global, and keeps its first environment.
"""

from __future__ import annotations

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from multiprocessing import forkserver

_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"  # read when Dask is imported
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # as Dask sets for a worker
    "PYTHONSAFEPATH": "1",  # or the server would import from the current folder
}


@contextmanager
def forking_workers(*modules: str) -> Iterator[None]:
    """`modules` are what their tasks will import. Where it cannot help, Dask spawns them."""
    if _METHOD not in os.environ and not find_spec("cupy"):  # each GPU needs a new process
        with suppress(OSError):  # as when TMPDIR is too long for a socket's name
            _start_server([f"{__package__}.warm_up", "distributed", *modules])
    try:
        yield
    finally:
        _end_server()


def _start_server(modules: list[str]) -> None:
    os.environ.update(_ENVIRONMENT)
    forkserver.set_forkserver_preload(modules)
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # which the server inherits
    try:
        forkserver.ensure_running()
    finally:
        signal.signal(signal.SIGINT, handler)
    os.environ[_METHOD] = "forkserver"


def _end_server() -> None:
    """So that it does not outlive the command, whose CPU time then includes the workers'."""
    if server := getattr(forkserver._forkserver, "_forkserver_pid", None):
        os.kill(server, signal.SIGKILL)
        os.waitpid(server, 0)
