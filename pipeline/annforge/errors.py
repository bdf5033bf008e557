"""The failures and notices that annforge reports on purpose."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("annforge")
_collected: ContextVar[list[str]] = ContextVar("notices")


def notice(*texts: str) -> None:
    tell = logger.warning if (collected := _collected.get(None)) is None else collected.append
    for text in texts:
        tell(text)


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


class InputError(ValueError):
    """Bad usage or bad input. The message names the cause and the remedy."""


class UnknownNameError(InputError):
    name = ""  # as it was typed


class MissingSourceError(InputError):
    """An index needs its original vectors, and they are not at hand."""


class DamagedIndexError(InputError):
    """A stored index has lost a file, or one fails its checksum."""


class LowRecallError(RuntimeError):
    """An index was built, but fell short of its job's `min_recall`."""


class PrecisionError(RuntimeError):
    """Shards were sized for 8-bit points, and the whole sample shows that those are too coarse."""


class UnreachableError(OSError):
    """Storage did not answer, or refused. Nothing is known to be wrong with what it holds."""


class DamagedScratchError(OSError):
    """A file that an unfinished job wrote is lost or changed. Its task can write it again."""

    @classmethod
    def of(cls, file: object) -> "DamagedScratchError":
        return cls(f"the job's own file {file} is missing or damaged; run the job again")
