"""Local files that appear whole or not at all."""

from __future__ import annotations

import ctypes
import fcntl
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, BinaryIO, TypeAlias

from pydantic import BeforeValidator

from ..errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


def local_path(path: PathLike) -> Path:
    """An absolute path, which means the same to every worker."""
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        scheme = text.partition("://")[0]
        raise InputError(f"{scheme}:// paths are not supported; use a local or mounted folder")
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path; name a file or a folder")
    return Path(os.path.realpath(os.path.expanduser(text)))


def _absolute_text(path: object) -> object:
    return str(local_path(path)) if isinstance(path, str | os.PathLike) else path


PathText: TypeAlias = Annotated[str, BeforeValidator(_absolute_text)]  # for a setting


def _path_as_text(place: object) -> object:
    return os.fspath(place) if isinstance(place, os.PathLike) else place


PathOrAddress: TypeAlias = Annotated[str, BeforeValidator(_path_as_text)]


def require_creatable(path: Path) -> None:
    existing = next(parent for parent in path.parents if os.path.exists(parent))
    if not existing.is_dir():
        raise InputError(f"cannot create {path}: {existing} is not a folder; choose another path")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot create {path}: {existing} is not writable; choose another path")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write under a private name, then rename: two runs of one task cannot mix their bytes."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def exclusive(folder: Path, target: Path) -> Iterator[None]:
    """Lock a folder. The lock dies with its process, so a killed job blocks nothing."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another job is writing {target}; wait for it, or choose another path"
            ) from None
        except OSError:
            pass  # this file system has no locks on folders
        yield
    finally:
        os.close(descriptor)


def swap(first: Path, second: Path) -> None:
    """Exchange two folders: in one step where the system can, else by three renames."""
    with suppress(AttributeError):
        names = _CURRENT_FOLDER, os.fsencode(first), _CURRENT_FOLDER, os.fsencode(second)
        if ctypes.CDLL(None).renameat2(*names, _EXCHANGE) == 0:
            return
    aside = first.with_name(f"{first.name}.aside")
    second.rename(aside)
    first.rename(second)
    aside.rename(first)
