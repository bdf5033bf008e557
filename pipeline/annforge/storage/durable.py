"""Gets local files onto the disk, so that they outlive a power cut.

An object store has done that by the time that it answers.
"""

from __future__ import annotations

import errno
import os
import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from .remote import Remote

_AT_ONCE = 8  # a file system commits syncs that wait together in one go
_MOST_WAITING = 64  # each holds a file open


class SyncError(OSError):
    """A sync failed. Linux drops what it could not write, but may still read it from its cache."""


class _Background:
    """Linux reports a failed write to one sync only, so failures are kept for the next to ask."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._pool = ThreadPoolExecutor(_AT_ONCE, "annforge-sync")
        self._room, self._lock = threading.Semaphore(_MOST_WAITING), threading.Lock()
        self._started: dict[Future[None], os.stat_result] = {}

    def start(self, descriptor: int) -> None:
        self._room.acquire()
        with self._lock:
            for done in [each for each in self._started if each.done() and not each.exception()]:
                del self._started[done]
            self._started[self._pool.submit(self._sync, os.dup(descriptor))] = os.fstat(descriptor)

    def finish(self, descriptor: int) -> None:
        file = os.fstat(descriptor)
        with self._lock:
            syncs = [each for each, its in self._started.items() if os.path.samestat(its, file)]
            for each in syncs:
                del self._started[each]
        for each in syncs:
            each.result()

    def _sync(self, descriptor: int) -> None:
        try:
            _fsync(descriptor)
        finally:
            os.close(descriptor)
            self._room.release()


_background = _Background()
os.register_at_fork(after_in_child=_background.reset)  # a child has none of its threads


def start_syncing(descriptor: int) -> None:
    """The disk then works while the job does, and leaves `sync` little to wait for."""
    _background.start(descriptor)


def sync(location: Path | Remote) -> None:
    """Syncs a file's bytes, or a folder's names."""
    if isinstance(location, Path):
        descriptor = os.open(location, os.O_RDONLY)
        try:
            sync_open(descriptor)
        finally:
            os.close(descriptor)


def sync_open(descriptor: int) -> None:
    _background.finish(descriptor)
    _fsync(descriptor)


def _fsync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some say of a folder
            raise SyncError(error.errno, f"cannot sync to the disk: {error.strerror}") from None


def sync_all(locations: Iterable[Path | Remote]) -> None:
    with ThreadPoolExecutor(_AT_ONCE, "annforge-sync") as pool:
        list(pool.map(sync, locations))


def sync_tree(folder: Path | Remote) -> None:
    if isinstance(folder, Path):
        sync_all([*folder.rglob("*"), folder])


def sync_path(folder: Path | Remote) -> None:
    """Syncs a folder and all those above it, since any of them may be new."""
    if isinstance(folder, Path):
        sync(folder)
        for parent in folder.parents:
            if os.access(parent, os.R_OK | os.W_OK):
                sync(parent)
