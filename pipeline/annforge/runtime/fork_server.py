"""Starts local CPU workers as forks of one server, whose imports overlap with the command's.

Only the command line may use it, because the server is global and keeps its first environment.
"""

from __future__ import annotations

import os
import signal
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from multiprocessing import forkserver, resource_tracker

import psutil

_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"  # read when Dask is imported
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # as Dask sets for a worker
    "PYTHONSAFEPATH": "1",  # or the server would import from the current folder
}


def start_fork_server(stack: ExitStack, *modules: str) -> None:
    """The server imports `modules`, and ends with `stack`. Without it, Dask spawns the workers."""
    if _METHOD in os.environ or find_spec("cupy"):  # each GPU needs a new process
        return
    os.environ.update(_ENVIRONMENT)
    forkserver.set_forkserver_preload([f"{__package__}.warm_up", "distributed", *modules])
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # the server inherits this
    with suppress(OSError):  # for example, TMPDIR is too long for a socket's name
        resource_tracker.ensure_running()  # now, so that the server is the only new child
        others = set(psutil.Process().children())
        forkserver.ensure_running()
        os.environ[_METHOD] = "forkserver"
        stack.callback(_end, set(psutil.Process().children()) - others)
    signal.signal(signal.SIGINT, handler)


def _end(servers: set[psutil.Process]) -> None:
    """Waiting for the server also adds the workers' CPU time to the command's."""
    for server in servers:
        with suppress(psutil.NoSuchProcess):  # it died, and multiprocessing has replaced it
            server.kill()
            server.wait()
