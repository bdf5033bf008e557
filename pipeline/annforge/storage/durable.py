"""Gets local files onto the disk, so that they outlive a power cut.

An object store has done that by the time that it answers.
"""

from __future__ import annotations

import ctypes
import errno
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from .remote import Remote

_START_WRITING = 2  # Linux's SYNC_FILE_RANGE_WRITE
_AT_ONCE = 8  # a file system commits syncs that wait together in one go


class SyncError(OSError):
    """Linux then drops what it could not write, but may go on reading it from its cache."""


def start_syncing(descriptor: int, start: int = 0, size: int = 0) -> None:
    """The disk then works while the job does, and leaves `sync` little to wait for."""
    with suppress(AttributeError):
        extent = ctypes.c_int64(start), ctypes.c_int64(size)  # a size of 0 means all
        ctypes.CDLL(None).sync_file_range(descriptor, *extent, _START_WRITING)


def sync(place: Path | Remote) -> None:
    """A file's bytes, or a folder's names."""
    if isinstance(place, Path):
        descriptor = os.open(place, os.O_RDONLY)
        try:
            sync_open(descriptor)
        finally:
            os.close(descriptor)


def sync_open(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some say of a folder
            raise SyncError(error.errno, f"cannot sync to the disk: {error.strerror}") from None


def sync_all(places: Iterable[Path | Remote]) -> None:
    with ThreadPoolExecutor(_AT_ONCE, "annforge-sync") as pool:
        list(pool.map(sync, places))


def sync_tree(folder: Path | Remote) -> None:
    if isinstance(folder, Path):
        sync_all([*folder.rglob("*"), folder])


def sync_path(folder: Path | Remote) -> None:
    """A folder's names, and the way to it, since any folder above it may be new."""
    if isinstance(folder, Path):
        sync(folder)
        for parent in folder.parents:
            if os.access(parent, os.R_OK | os.W_OK):
                sync(parent)
