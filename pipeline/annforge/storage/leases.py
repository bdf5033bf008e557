"""One job at a time writes to a folder. A killed job's lease blocks nothing."""

from __future__ import annotations

import fcntl
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from ..errors import BusyError
from .files import Location
from .remote import Remote
from .retries import OutageError, patiently, tell_of

LEASE = "annforge-claim"
_RENEW_SECONDS, _DEAD_SECONDS = 2.0, 20.0
_RENEWALS_MISSED = 2  # before a process that has lost one lease loses another
_RUN = uuid.uuid4().hex
_dead_processes: set[bytes] = set()


@contextmanager
def exclusive(folder: Location, target: Location) -> Iterator[Callable[[], None]]:
    """Gives a function that raises unless the lease still holds."""
    busy = BusyError(f"another job is writing {target}; wait for it, or choose another path")
    lost = OSError(f"{target} was removed, or taken over by another job; run this one again")
    lease = folder / LEASE
    with (
        _leased(lease, busy, lost) if isinstance(lease, Remote) else _locked(lease, busy, lost)
    ) as confirm:
        yield confirm


@contextmanager
def _locked(path: Path, busy: BusyError, lost: OSError) -> Iterator[Callable[[], None]]:
    with path.open("ab") as file:

        def is_ours() -> bool:
            with suppress(FileNotFoundError):
                return os.path.samestat(os.fstat(file.fileno()), path.stat())
            return False

        def confirm() -> None:
            if not is_ours():
                raise lost

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise busy from None
        except OSError:
            pass  # this file system has no locks
        if not is_ours():
            raise busy
        try:
            yield confirm
        finally:
            if is_ours():
                path.unlink()


@contextmanager
def _leased(lease: Remote, busy: BusyError, lost: OSError) -> Iterator[Callable[[], None]]:
    """Its holder keeps rewriting it. One that stays the same for long enough is taken over."""
    owner = f"{_RUN}-{os.getpid()}:{uuid.uuid4().hex}".encode()
    if not (tag := lease.put_if(owner, None) or lease.put_if(owner, _dead(lease, busy))):
        raise busy
    turns, guard, over = count(), threading.Lock(), threading.Event()
    hasty = replace(lease, patient=False)  # so that a job can stop during an outage

    def renew() -> None:
        nonlocal tag
        with guard:
            renewed = b"%s %d" % (owner, next(turns))
            if not (newer := hasty.put_if(renewed, tag)):
                with suppress(FileNotFoundError):  # the last renewal's answer may have been lost
                    contents, found = hasty.read_tagged()
                    newer = hasty.put_if(renewed, found) if contents.startswith(owner) else None
            if not newer:
                raise lost
            tag = newer

    def keep() -> None:
        failing = False
        while not over.wait(_RENEW_SECONDS):
            try:
                renew()
                failing = False
            except OSError as error:
                if failing and isinstance(error, OutageError):
                    tell_of(error)  # the client may be idle, while its workers wait
                failing = True

    def release() -> None:
        over.set()
        renew()
        hasty.unlink()

    threading.Thread(target=keep, daemon=True).start()
    try:
        yield lambda: patiently(renew)
    except BaseException:
        with suppress(OSError):
            release()
        raise
    with suppress(OSError):
        patiently(release)


def _dead(lease: Remote, busy: BusyError) -> Any:
    """The tag of a lease that nobody renews. An outage does not count towards that.

    A killed job leaves a lease on each of its outputs, and only the first gets the whole wait.
    """
    with suppress(FileNotFoundError):
        contents, tag = lease.read_tagged()
        process, renewals = contents.partition(b":")[0], _DEAD_SECONDS / _RENEW_SECONDS
        for _ in range(round(2 * (_RENEWALS_MISSED if process in _dead_processes else renewals))):
            time.sleep(_RENEW_SECONDS / 2)
            if lease.read_tagged() != (contents, tag):
                raise busy
        _dead_processes.add(process)
        return tag
    return None
