"""The command line: arguments in, progress and tables out."""

from __future__ import annotations

import gc
import json
import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module

import click

from ..errors import InputError, LowRecallError, failure_of, logger, naming_flags

_VERBS = {
    "build": "Build an index from vectors.",
    "extend": "Add rows to an index.",
    "sync": "Make an index match its source as that is now.",
    "delete": "Remove rows from an index.",
    "merge": "Make one index of several.",
    "export": "Write an index in a serving engine's format.",
    "search": "Find each query's nearest rows.",
    "evaluate": "Measure recall against exact search.",
    "tune": "Choose settings for a recall target, and write a job file.",
    "ingest": "Rewrite any source as well-chunked Zarr.",
    "plan": "Show what a job would do, need and cost.",
    "verify": "Check an index, an export or a published folder for damage.",
    "info": "Describe an index, an export or a published folder.",
    "versions": "List the versions in a published folder, and the last runs.",
    "rollback": "Make an earlier version the current one.",
    "run": "Run the builds in a job file.",
    "doctor": "Describe this machine, and check the kernels on each device.",
}


class _Verbs(click.Group):
    """Imports a verb only when it is used, since its flags come from modules that load slowly."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(_VERBS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.verbs"), name) if name in _VERBS else None

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_VERBS.items()))


@click.group(cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="annforge")
def annforge() -> None:
    """Build vector-search indexes on Dask, for DiskANN, ScaNN, Faiss and hnswlib."""


def run() -> None:
    """The command's entry point. Unlike `main`, it may change the state of the whole process."""
    gc.set_threshold(200_000)  # collecting garbage during the imports only slows them
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # or its idle threads spin for 0.1 s
    stopped = []

    def stop(number: int, _: object) -> None:
        stopped.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    try:
        with ExitStack() as stack:
            if _may_start_workers(sys.argv[1:]):
                from ..runtime.fork_server import start_fork_server

                start_fork_server(stack, "annforge.api")
            main()
    finally:
        if stopped:  # leases are released and workers stopped, but a thread may be in a task
            click.echo(log_line("stopped; run the same command again to continue"), err=True)
            os._exit(1)
        gc.freeze()  # which skips the collection at exit


def _may_start_workers(arguments: Sequence[str]) -> bool:
    """A guess, since parsing waits for slow imports. A wrong guess costs only start-up time."""
    flags = {word.partition("=")[0] for word in arguments}
    return "--workers" in flags and not flags & {"-h", "--help"} and arguments[0] != "plan"


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    notices = logging.StreamHandler()
    notices.setFormatter(_Notices())
    logger.addHandler(notices)
    logger.setLevel(logging.INFO)
    try:
        with naming_flags():
            sys.exit(_status_of(arguments))
    finally:
        logger.removeHandler(notices)
        logger.setLevel(logging.NOTSET)


def log_line(text: str) -> str:
    """In a log, each line starts with the time."""
    return text if sys.stderr.isatty() else f"{time.strftime('%FT%TZ', time.gmtime())} {text}"


class _Notices(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return log_line(f"notice: {record.getMessage()}")


def _status_of(arguments: Sequence[str]) -> int:
    def failed(error: BaseException) -> int:
        status = 2 if isinstance(error, InputError) else 1
        if "--json" in arguments:
            click.echo(json.dumps({"ok": False, "status": status, "error": failure_of(error)}))
        return status

    try:
        return annforge.main(arguments, prog_name="annforge", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return failed(InputError(error.format_message()))
    except click.Abort:
        return failed(KeyboardInterrupt())
    except (InputError, LowRecallError, OSError, MemoryError) as error:
        click.echo(f"error: {failure_of(error)['message']}", err=True)
        return failed(error)
    except Exception as error:
        failed(error)
        raise
