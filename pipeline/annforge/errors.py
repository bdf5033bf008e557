"""The failures and notices that annforge reports on purpose."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

logger = logging.getLogger("annforge")
_collected: ContextVar[list[str]] = ContextVar("notices")
_FLAGS = (
    "array|attributes|cluster|device|dtype|engine|gpu-memory|ids|kmeans-n-rows-train|labels|"
    "latest-by|made-from|max-size|memory|on-bad-row|overwrite|queries|recall|serve-memory|shape|"
    "shard-rows|source|threads|to|upsert|where|worker-timeout|workers"
)
_FLAG = re.compile(rf"(?<![^\s(])--({_FLAGS})( skip| cpu| cuda| NAME)?(?![\w/=-])")
_command_line = False


@contextmanager
def naming_flags() -> Iterator[None]:
    """Messages are written for the command line. Outside this block, they name arguments."""
    global _command_line
    before, _command_line = _command_line, True
    try:
        yield
    finally:
        _command_line = before


def _for_the_caller(text: str) -> str:
    def argument(flag: re.Match[str]) -> str:
        given = (flag[2] or "").strip()
        value = (
            repr(given)
            if given.islower()
            else given or "True" * (flag[1] in ("overwrite", "upsert"))
        )
        return f"`{flag[1].replace('-', '_')}{f'={value}' * bool(value)}`"

    return text if _command_line else _FLAG.sub(argument, text)


def notice(*texts: str) -> None:
    collected = _collected.get(None)
    for text in texts:
        if collected is None:
            logger.warning(_for_the_caller(text))
        else:
            collected.append(text)


@contextmanager
def collecting_notices() -> Iterator[list[str]]:
    """Keeps this thread's notices in a list, in place of logging them."""
    token = _collected.set([])
    try:
        yield _collected.get()
    finally:
        _collected.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """With no notices, for work that is only a trial."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


class _NamesFlags(Exception):
    def __str__(self) -> str:
        return _for_the_caller(super().__str__())


class InputError(_NamesFlags, ValueError):
    """Bad usage or bad input. The message names the cause and the remedy."""


class BusyError(InputError):
    """Another job, or the writer of the source, was in the way; or no worker came."""


class GuardError(InputError):
    """The rows are too few, or too many are bad, for the job to publish them."""


class UnknownNameError(InputError):
    name = ""  # as it was typed


class MissingSourceError(InputError):
    """An index needs its original vectors, and they are not at hand."""


class DamagedIndexError(InputError):
    """A stored index has lost a file, or one fails its checksum."""


class LowRecallError(RuntimeError):
    """An index was built, but fell short of its job's `min_recall`."""


class WorkerMemoryError(_NamesFlags, MemoryError):
    """Dask stopped the workers of a task for lack of memory."""


class WaitedError(_NamesFlags, TimeoutError):
    """No worker could take a task in time."""


class PrecisionError(RuntimeError):
    """Shards were sized for 8-bit points, and the whole sample shows that those are too coarse."""


class UnreachableError(OSError):
    """Storage did not answer, or refused. Nothing is known to be wrong with what it holds."""


class DamagedScratchError(OSError):
    """A file that an unfinished job wrote is lost or changed. Its task can write it again."""

    @classmethod
    def of(cls, file: object) -> "DamagedScratchError":
        return cls(f"the job's own file {file} is missing or damaged; run the job again")


# The first that fits names an error's kind, and says if the same job may well succeed later.
_KINDS: tuple[tuple[Any, str, bool], ...] = (
    (BusyError, "busy", True),
    (GuardError, "guard", False),
    (DamagedIndexError, "damaged", False),
    (InputError, "input", False),
    (LowRecallError, "low_recall", False),
    (MemoryError, "memory", False),
    (PermissionError, "storage", False),
    (ConnectionError | ChildProcessError | WaitedError, "cluster", True),
    (OSError, "storage", True),
    (KeyboardInterrupt | SystemExit, "stopped", True),
    (BaseException, "internal", False),
)
_UNSPOKEN = {"memory": "out of memory; set --memory to what is free", "stopped": "it was stopped"}


def failure_of(error: BaseException) -> dict[str, Any]:
    """For `--json`, and for the history of runs."""
    kind, retry = next(each[1:] for each in _KINDS if isinstance(error, each[0]))
    message = repr(error) if kind == "internal" else str(error) or _UNSPOKEN.get(kind, kind)
    return {"kind": kind, "message": message, "retry": retry}
