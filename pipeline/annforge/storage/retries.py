"""How long a request to object storage is retried, and what is said meanwhile."""

from __future__ import annotations

import math
import os
import random
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from ..errors import InputError, UnreachableError, logger

TIMEOUT = "ANNFORGE_STORAGE_TIMEOUT"
_DEFAULT_SECONDS = 300
_FIRST_WAIT, _LONGEST_WAIT = 0.05, 4.0
_QUIET_SECONDS, _REMINDER_SECONDS = 3, 30
_REFUSAL = re.compile(r"status code: (?!408|409|429)[34]\d\d|redirect|range starting at")
_last_notice = -math.inf
Answer = TypeVar("Answer")


class OutageError(UnreachableError):
    """A failure that may pass, unlike a refusal."""


def timeout_seconds() -> float:
    """From each process's environment, as credentials are."""
    text = os.environ.get(TIMEOUT) or str(_DEFAULT_SECONDS)
    with suppress(ValueError):
        if 0 <= float(text) < 10**9:
            return float(text)
    raise InputError(f"{TIMEOUT} cannot be {text!r}; give a number of seconds, such as 600")


def is_outage(error: Exception) -> bool:
    """Whether an error from obstore may pass if the request is tried again."""
    from obstore.exceptions import GenericError

    said = str(error)
    passing = "RequestTimeout" in said or not _REFUSAL.search(said.partition("\n")[0])
    return passing and isinstance(error, GenericError | OSError)


def patiently(request: Callable[[], Answer]) -> Answer:
    began, wait = None, _FIRST_WAIT
    while True:
        try:
            return request()
        except OutageError as error:
            began = began or time.monotonic()
            waited = time.monotonic() - began
            if waited >= timeout_seconds():
                raise UnreachableError(
                    f"{error}; it was retried for {waited:.0f} s, so run this again once the "
                    f"storage is back, or raise {TIMEOUT}"
                ) from None
            if waited >= _QUIET_SECONDS:
                tell_of(error)
        time.sleep(wait * random.uniform(0.5, 1))  # so that workers do not all return at once
        wait = min(2 * wait, _LONGEST_WAIT)


def tell_of(error: OutageError) -> None:
    """Many threads meet one outage, and one notice now and then is enough."""
    global _last_notice
    if time.monotonic() - _last_notice >= _REMINDER_SECONDS:
        _last_notice = time.monotonic()
        # It is logged at once, since a task's notices wait until the task has ended.
        logger.warning(f"{error}; retrying for up to {timeout_seconds():.0f} s")
