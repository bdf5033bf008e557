"""Files, local or in object storage, that appear whole or not at all."""

from __future__ import annotations

import ctypes
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, BinaryIO, Literal, NamedTuple, TypeAlias, TypeGuard

from pydantic import BeforeValidator

from ..errors import InputError
from .durable import start_syncing, sync, sync_open, sync_path
from .remote import Remote
from .requests import together, write_behind

PathLike: TypeAlias = str | os.PathLike[str]
Location: TypeAlias = Path | Remote
Sync: TypeAlias = Literal["now", "soon", "never"]  # soon: a commit will wait for it

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE
_PARTIAL = re.compile(r"\.(.+)\.[0-9a-f]{32}\.partial")


class FileInfo(NamedTuple):
    size: int
    version: str  # it changes when the file does


def location_of(path: PathLike | Remote) -> Location:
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
    if isinstance(location := location_of(path), Remote):
        raise InputError(f"{location} must be a local file; give a path on this machine")
    return location


def can_rename(location: Location) -> TypeGuard[Path]:
    """A file system can, and has links too. Object storage has neither."""
    return isinstance(location, Path)


def nowhere(object_storage: bool = False) -> Location:
    """For stages that are only described. Nothing can be stored there: no store has the scheme."""
    return Remote("planned://bucket", "index") if object_storage else Path(os.devnull)


def for_users(location: Location) -> Path | str:
    """A `Path`, or the text of a URL."""
    return location if isinstance(location, Path) else str(location)


def link_target(link: Location) -> Location | None:
    return link.resolve() if isinstance(link, Path) and link.is_symlink() else None


def replace_link(link: Location, target: str) -> None:
    """Replaces a link in one step, by renaming a hidden one. Object storage has no links."""
    if isinstance(link, Path):
        sync(link.parent)  # an earlier job may have died before its files were on the disk
        (fresh := link.with_name(f".{link.name}")).unlink(missing_ok=True)
        fresh.symlink_to(target)
        os.replace(fresh, link)
        sync(link.parent)


def exists(location: Location) -> bool:
    return location.exists() if isinstance(location, Remote) else os.path.exists(location)


def can_write_at_offsets(location: Location) -> bool:
    """Whether many tasks can each write a range of one file there."""
    return isinstance(location, Path)


def is_within(inner: Location, outer: Location) -> bool:
    return f"{inner}/".startswith(f"{str(outer).rstrip('/')}/")


def relative(inner: Location, outer: Location) -> str:
    assert is_within(inner, outer)
    return str(inner)[len(str(outer).rstrip("/")) + 1 :]


def names_in(folder: Location) -> set[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return {entry.name for entry in folder.iterdir()}
    return set()


def listing(location: Location, is_folder: bool = False) -> dict[str, FileInfo]:
    """Every file in and below a folder, by relative name; or one file, under the name "".

    To say that it `is_folder` saves a request.
    """
    if isinstance(location, Remote):
        found = [head] if not is_folder and (head := location.head()) else location.objects()
        return {
            each["path"][len(location.key) :].lstrip("/"): FileInfo(
                each["size"], str(each["e_tag"])
            )
            for each in found
        }
    walked = os.walk(location, followlinks=True)
    files = [os.path.join(folder, name) for folder, _, names in walked for name in names]
    stats = {file: os.stat(file) for file in files or [str(location)] if os.path.isfile(file)}
    return {
        file[len(str(location)) + 1 :]: FileInfo(stat.st_size, str(stat.st_mtime_ns))
        for file, stat in stats.items()
    }


def stamp_of(location: Location, is_folder: bool = False) -> Any:
    """It changes with any write, even one that keeps a file's size and sets its time back."""
    listed = listing(location, is_folder)
    if isinstance(location, Remote):
        return listed
    return {name: (*each, (location / name).stat().st_ctime_ns) for name, each in listed.items()}


def entries_below(folder: Location) -> set[str]:
    """Every file and link in and below a folder, by relative name. No link is followed."""
    if isinstance(folder, Remote):
        listed = listing(folder, is_folder=True)
        marked = {"", *(name.rpartition("/")[0] for name in listed)}  # as some tools mark folders
        return {name for name, each in listed.items() if each.size or name not in marked}
    paths = (
        Path(parent, name)
        for parent, folders, files in os.walk(folder)
        for name in (*folders, *files)
    )
    return {relative(path, folder) for path in paths if path.is_symlink() or not path.is_dir()}


def read_into(file: Location, start: int, *buffers: Any) -> int:
    """Fills each buffer in turn, in one request. It gets fewer bytes only at the file's end."""
    views = [memoryview(buffer).cast("B") for buffer in buffers]
    if isinstance(file, Remote):
        return file.read_into(start, views)[0]
    with file.open("rb") as opened:
        opened.seek(start)
        return sum(map(opened.readinto, views))


def read_json(file: Location) -> dict[str, Any]:
    """The JSON object in a file. It is empty if the file is absent, or holds anything else."""
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        if isinstance(found := json.loads(file.read_bytes()), dict):
            return found
    return {}


def size_of(file: Location) -> int:
    """NFS asks its server when a file is opened, and may otherwise answer from its cache."""
    with file.open("rb") as opened:
        return opened.seek(0, os.SEEK_END)


def remove(location: Location) -> None:
    """Removes a file or a whole folder. Use it only on what a job made for itself."""
    if isinstance(location, Remote):
        head, below = together(location, location.head, location.objects)
        location.remove([each["path"] for each in ([head] if head else below)])
    elif location.is_dir() and not location.is_symlink():
        shutil.rmtree(location, ignore_errors=True)
    else:
        location.unlink(missing_ok=True)


def remove_files(folder: Location, names: Iterable[str]) -> None:
    """Removes those files, and the folders below `folder` that this leaves empty."""
    files = [folder / name for name in names]
    if isinstance(folder, Remote):
        folder.remove([file.key for file in files if isinstance(file, Remote)])
        return
    for file in files:
        file.unlink(missing_ok=True)
    for parent in {file.parent for file in files}:
        while parent != folder and remove_if_empty(parent):
            parent = parent.parent


def remove_if_empty(folder: Location) -> bool:
    with suppress(OSError):
        if isinstance(folder, Path):
            folder.rmdir()
            return True
    return False


def free_bytes(location: Location) -> int | None:
    return None if isinstance(location, Remote) else shutil.disk_usage(_existing(location)).free


def same_disk(first: Location, second: Location) -> bool:
    if isinstance(first, Remote) or isinstance(second, Remote):
        return False
    return _existing(first).stat().st_dev == _existing(second).stat().st_dev


def _existing(path: Path) -> Path:
    """The path itself, or the nearest folder above it that exists."""
    return next(each for each in (path, *path.parents) if os.path.exists(each))


def write_file(location: Location, data: bytes, sync: Sync = "now") -> None:
    with replacing(location, sync=sync) as file:
        file.write(data)


def write_soon(location: Location, *buffers: Any) -> None:
    """Writes a small output. In object storage that is one request, made behind the task's work."""
    if isinstance(location, Remote):
        data = b"".join(buffers)
        write_behind(partial(location.put, data), location.parent, len(data))
        return
    with replacing(location, sync="soon") as file:
        file.writelines(buffers)


def _absolute_text(path: object) -> object:
    return str(location_of(path)) if isinstance(path, str | os.PathLike) else path


PathText: TypeAlias = Annotated[str, BeforeValidator(_absolute_text)]  # for a setting


def _path_as_text(location: object) -> object:
    return os.fspath(location) if isinstance(location, os.PathLike) else location


PathOrAddress: TypeAlias = Annotated[str, BeforeValidator(_path_as_text)]


def require_creatable(path: Location) -> None:
    if isinstance(path, Remote):
        return
    existing = _existing(path.parent)
    if not existing.is_dir():
        raise InputError(f"cannot create {path}: {existing} is not a folder; choose another path")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot create {path}: {existing} is not writable; choose another path")


def free_file(path: PathLike, mark: str, overwrite: bool = False) -> Location:
    """Checks a file to write. An existing one must start with `mark`, as annforge's do."""
    require_creatable(location := location_of(path))
    if exists(location):
        ours = False
        if location.is_file():
            with location.open("rb") as file:
                ours = overwrite or file.read(len(mark)) == mark.encode()
        if not ours:
            raise InputError(
                f"{location} holds something that annforge did not write; choose another path"
            )
    location.parent.mkdir(parents=True, exist_ok=True)
    return location


@contextmanager
def replacing(path: Location, size: int = 0, sync: Sync = "now") -> Iterator[BinaryIO]:
    """Write under a private name, then rename: two runs of one task cannot mix their bytes."""
    if isinstance(path, Remote):
        with path.writing(size) as file:
            yield file
        return
    private = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with private.open("wb") as file:
            yield file
            file.flush()
            if sync != "never":
                (sync_open if sync == "now" else start_syncing)(file.fileno())
        private.replace(path)
    finally:
        private.unlink(missing_ok=True)
    if sync == "now":
        sync_path(path.parent)


def finished_name(name: str) -> str:
    """The name that a file was to get, if a killed writer left it half written."""
    folder, slash, last = name.rpartition("/")
    return folder + slash + match[1] if (match := _PARTIAL.fullmatch(last)) else name


def remove_partials(folder: Location) -> None:
    """Removes the half-written files that killed tasks have left."""
    if isinstance(folder, Path):
        remove_files(
            folder, [name for name in entries_below(folder) if finished_name(name) != name]
        )


def swap(new: Path, target: Path, aside: Path) -> None:
    """Puts a folder in another's place, and that one aside: in one step where the system can."""
    with suppress(AttributeError):
        names = _CURRENT_FOLDER, os.fsencode(new), _CURRENT_FOLDER, os.fsencode(target)
        if ctypes.CDLL(None).renameat2(*names, _EXCHANGE) == 0:
            return
    target.rename(aside)
    new.rename(target)
