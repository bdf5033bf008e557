"""Waits that say what they are for, and that end."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from datetime import timedelta
from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator

from ..errors import WaitedError, notice

QUEUE_SECONDS, LOCAL_SECONDS = 6 * 3600, 300  # the default limits. A queue may be long.
TIMEOUT_HELP = (
    "How long to wait for a worker, or for a silent scheduler, such as 90s, 30m or 2h. "
    "Default: 6h, or 5m for workers on this machine."
)
_SHORTEST_GAP, _LONGEST_GAP = 60, 1800  # between reminders


def _seconds(given: Any) -> float | None:
    if given is None:
        return None
    from dask.utils import parse_timedelta

    with suppress(ValueError, LookupError, OverflowError):
        text = given if isinstance(given, timedelta) else str(given)
        if any(map(str.isdigit, str(given))) and (seconds := parse_timedelta(text)) > 0:
            return seconds
    raise ValueError("give a time above zero, such as 90s, 30m or 2h")


Duration: TypeAlias = Annotated[float | None, BeforeValidator(_seconds)]


def in_words(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


class Wait:
    """It starts with the first `goes_on`, and says nothing for its first `quiet` seconds."""

    def __init__(self, limit: float, quiet: float) -> None:
        self._limit, self._quiet = limit, min(quiet, limit / 2)
        self._began: float | None = None
        self._told, self._reminder = "", 0.0

    def goes_on(self, reason: str) -> None:
        if self._began is None:
            self._began = time.monotonic()
        waited, limit = time.monotonic() - self._began, in_words(self._limit)
        if waited >= self._quiet and (reason != self._told or waited >= self._reminder):
            so_far = f" for {in_words(round(waited))} now" if self._told else ""
            notice(f"waiting{so_far}: {reason}; the job gives up after {limit} (--worker-timeout)")
            self._told = reason
            self._reminder = waited + min(max(waited, _SHORTEST_GAP), _LONGEST_GAP)
        if waited >= self._limit:
            raise WaitedError(
                f"gave up after {limit}: {reason}; see to the cluster or raise --worker-timeout, "
                "and run the same command again to continue"
            )

    def ends(self) -> None:
        if self._told and self._began is not None:
            notice(f"going on after a wait of {in_words(round(time.monotonic() - self._began))}")
        self._began, self._told = None, ""


def call_watched(work: Callable[[], Any], meanwhile: Callable[[], object]) -> Any:
    """Runs `work`, which has no time limit, and abandons it if `meanwhile` raises."""
    outcome: futures.Future[Any] = futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # an executor's would hold up the exit
    while not futures.wait([outcome], 0.5).done:
        meanwhile()
    return outcome.result()
