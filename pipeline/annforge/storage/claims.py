"""One job at a time writes to a place. A killed job's claim blocks nothing."""

from __future__ import annotations

import fcntl
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ..errors import InputError
from .files import Place
from .remote import Remote

CLAIM = "annforge-claim"
_RENEW_SECONDS, _DEAD_SECONDS = 2.0, 20.0


@contextmanager
def exclusive(folder: Place, target: Place) -> Iterator[Callable[[], None]]:
    """Gives a function that raises unless the claim still holds."""
    busy = InputError(f"another job is writing {target}; wait for it, or choose another path")
    claim = folder / CLAIM
    with _leased(claim, busy) if isinstance(claim, Remote) else _locked(claim, busy) as confirm:
        yield confirm


@contextmanager
def _locked(path: Path, busy: InputError) -> Iterator[Callable[[], None]]:
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError):
            raise busy from None
        except OSError:
            pass  # this file system has no locks
        try:
            yield lambda: None
        finally:
            path.unlink(missing_ok=True)


@contextmanager
def _leased(claim: Remote, busy: InputError) -> Iterator[Callable[[], None]]:
    """Its holder keeps rewriting it. One that stays the same for long enough is taken over."""
    owner = uuid.uuid4().hex
    turns = count()
    guard = threading.Lock()
    over = threading.Event()
    tag = claim.put_if(owner.encode(), None) or claim.put_if(owner.encode(), _dead(claim, busy))
    if tag is None:
        raise busy

    def renew() -> None:
        with guard:
            held, tag = claim.read_tagged()
            mine = held.startswith(owner.encode())
            if not (mine and claim.put_if(f"{owner} {next(turns)}".encode(), tag)):
                raise OSError(f"another job has taken over {claim.parent}; run this one again")

    def keep() -> None:
        while not over.wait(_RENEW_SECONDS):
            with suppress(OSError):
                renew()

    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield renew
    finally:
        over.set()
        keeper.join()
        with suppress(OSError):
            renew()
            claim.unlink()


def _dead(claim: Remote, busy: InputError) -> Any:
    """The tag of a claim that nobody renews."""
    with suppress(FileNotFoundError):
        first, deadline = claim.read_tagged(), time.monotonic() + _DEAD_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_RENEW_SECONDS / 2)
            if claim.read_tagged() != first:
                raise busy
        return first[1]
    return None
