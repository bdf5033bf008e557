"""Files, local or in object storage, that appear whole or not at all."""

from __future__ import annotations

import ctypes
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, BinaryIO, NamedTuple, TypeAlias

from pydantic import BeforeValidator

from ..errors import InputError
from .remote import Remote

PathLike: TypeAlias = str | os.PathLike[str]
Place: TypeAlias = Path | Remote

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


class Listed(NamedTuple):
    size: int
    version: str  # it changes when the file does


def place_of(path: PathLike | Remote) -> Place:
    """An absolute path or a URL, which means the same to every worker."""
    if isinstance(path, Remote):
        return path
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        return Remote.parse(text)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path; name a file or a folder")
    return Path(os.path.realpath(os.path.expanduser(text)))


def local_path(path: PathLike) -> Path:
    if isinstance(place := place_of(path), Remote):
        raise InputError(f"{place} must be a local file; give a path on this machine")
    return place


def exists(place: Place) -> bool:
    return place.exists() if isinstance(place, Remote) else os.path.exists(place)


def is_within(inner: Place, outer: Place) -> bool:
    return f"{inner}/".startswith(f"{str(outer).rstrip('/')}/")


def names_in(folder: Place) -> set[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return {entry.name for entry in folder.iterdir()}
    return set()


def listing(place: Place) -> dict[str, Listed]:
    """Every file in and below a folder, by relative name; or one file, under the name ""."""
    if isinstance(place, Remote):
        found = [head] if (head := place.head()) else place.objects()
        return {
            each["path"][len(place.key) :].lstrip("/"): Listed(each["size"], str(each["e_tag"]))
            for each in found
        }
    walked = os.walk(place, followlinks=True)
    files = [os.path.join(folder, name) for folder, _, names in walked for name in names]
    stats = {file: os.stat(file) for file in files or [str(place)] if os.path.isfile(file)}
    return {
        file[len(str(place)) + 1 :]: Listed(stat.st_size, str(stat.st_mtime_ns))
        for file, stat in stats.items()
    }


def size_of(file: Place) -> int:
    return listing(file)[""].size


def remove(place: Place) -> None:
    """A file, or a folder with all that is in it."""
    if isinstance(place, Remote):
        place.remove([(place / name).key for name in listing(place)])
    elif place.is_dir() and not place.is_symlink():
        shutil.rmtree(place, ignore_errors=True)
    else:
        place.unlink(missing_ok=True)


def free_bytes(place: Place) -> int | None:
    if isinstance(place, Remote):
        return None
    return shutil.disk_usage(next(each for each in (place, *place.parents) if exists(each))).free


def write_file(place: Place, data: bytes) -> None:
    with replacing(place) as file:
        file.write(data)


def _absolute_text(path: object) -> object:
    return str(place_of(path)) if isinstance(path, str | os.PathLike) else path


PathText: TypeAlias = Annotated[str, BeforeValidator(_absolute_text)]  # for a setting


def _path_as_text(place: object) -> object:
    return os.fspath(place) if isinstance(place, os.PathLike) else place


PathOrAddress: TypeAlias = Annotated[str, BeforeValidator(_path_as_text)]


def require_creatable(path: Place) -> None:
    if isinstance(path, Remote):
        return
    existing = next(parent for parent in path.parents if os.path.exists(parent))
    if not existing.is_dir():
        raise InputError(f"cannot create {path}: {existing} is not a folder; choose another path")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot create {path}: {existing} is not writable; choose another path")


def free_file(path: PathLike, mark: str, overwrite: bool = False) -> Place:
    """A file to write. One that is there must start with `mark`, as our own do."""
    require_creatable(place := place_of(path))
    if exists(place):
        ours = False
        if place.is_file():
            with place.open("rb") as file:
                ours = overwrite or file.read(len(mark)) == mark.encode()
        if not ours:
            raise InputError(
                f"{place} holds something that annforge did not write; choose another path"
            )
    place.parent.mkdir(parents=True, exist_ok=True)
    return place


@contextmanager
def replacing(path: Place, size: int = 0) -> Iterator[BinaryIO]:
    """Write under a private name, then rename: two runs of one task cannot mix their bytes."""
    if isinstance(path, Remote):
        with path.writing(size) as file:
            yield file
        return
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Place) -> None:
    """Those that killed tasks have left."""
    for partial in folder.rglob(".*.partial") if isinstance(folder, Path) else ():
        partial.unlink(missing_ok=True)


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
