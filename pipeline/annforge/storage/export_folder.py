"""The folder of an export. It is filled beside its final place, then swapped in.

Object storage has no rename, so there the files are copied in. The record names each file before
it appears, and gets its key last, which marks the export as whole.
"""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

from ..errors import DamagedScratchError, InputError
from .checksums import is_sealed, sealed
from .durable import sync, sync_path, sync_tree
from .files import (
    Location,
    can_rename,
    entries_below,
    exists,
    is_within,
    names_in,
    read_json,
    relative,
    remove,
    remove_files,
    remove_if_empty,
    require_creatable,
    size_of,
    swap,
    write_file,
)
from .journal import key_of
from .receipts import Extents
from .remote import Remote
from .transactions import Transaction
from .workspaces import Workspace, remove_workspaces

RECORD = "annforge-export.json"
_READY, _ASIDE = "ready", "replaced"


def read_record(folder: Location) -> dict[str, Any] | None:
    """An export's record, or None if that is absent or no longer names its files."""
    record = read_json(folder / RECORD)
    return record if isinstance(record.get("files"), dict) else None


def is_intact(record: dict[str, Any]) -> bool:
    """A record that was written with format 1 has no checksum."""
    return is_sealed(record) or set(record) - {"key", "checksums"} == {"format", "index", "files"}


def remove_export(folder: Location) -> None:
    """Removes the files that its record names, and then the record."""
    if record := read_record(folder):
        remove_files(folder, record["files"].keys() & entries_below(folder))
        remove_files(folder, [RECORD])
    remove_if_empty(folder)
    remove_workspaces(_work_folder(folder))


def _work_folder(export: Location) -> Location:
    return export.with_name(f".{export.name}.annforge-partial")


@dataclass(frozen=True)
class ExportFolder:
    path: Location
    format: str
    index: Location
    overwrite: bool

    def require_free(self) -> None:
        """The folder may be absent, empty, or an earlier export with nothing added."""
        path = self.path
        if path.parent == path or (
            can_rename(path) and (os.path.ismount(path) or path == Path.cwd())
        ):
            raise InputError(f"an export replaces its folder whole; name a folder inside {path}")
        if is_within(path, self.index) or is_within(self.index, path):
            raise InputError(f"the export {path} and the index overlap; give each its own folder")
        require_creatable(path)
        if not exists(path):
            return
        if not path.is_dir():
            raise InputError(f"{path} is a file; name a folder for the export")
        record, names = read_record(path), names_in(path)
        if record is None and RECORD in names:
            raise InputError(
                f"{path / RECORD} is damaged, so annforge cannot tell its own files there from "
                "others; remove the folder, or choose another"
            )
        foreign = entries_below(path) - {RECORD, *record["files"]} if record else names
        if foreign:
            raise InputError(
                f"{path} holds {min(foreign)}, which annforge did not write; move that, or choose "
                "another folder"
            )
        if record and not self._origin.items() <= record.items() and not self.overwrite:
            raise InputError(f"{path} holds another export; pass --overwrite to replace it")

    def announce(self, sizes: dict[str, int]) -> None:
        """Names files that are about to appear. Until it has a key again, it is not whole."""
        self._write_record(self.path, files=(read_record(self.path) or {}).get("files", {}) | sizes)

    def replace_with(self, staging: Staging, written: Extents) -> None:
        locations, checksums = dict[str, Location](), {}
        for folder in (staging.files, self.path):
            for file in (file for file in written if is_within(file, folder)):
                name, extents = relative(file, folder), written[file]
                *starts, size = accumulate((each.size for each in extents), initial=0)
                whole = file.is_file() and size_of(file) == size
                if not whole or starts != [each.start for each in extents]:
                    raise DamagedScratchError.of(file)
                locations[name], checksums[name] = file, [each[1:] for each in extents]
        sizes = {name: sum(size for size, _ in checksums[name]) for name in sorted(locations)}
        record = {"key": staging.workspace.key, "files": sizes, "checksums": checksums}
        if can_rename(self.path) and can_rename(staging.files):
            self._swap_in(staging.files, self.path, record)
        else:
            self._copy_in(locations, self.path, record)

    def _swap_in(self, files: Path, path: Path, record: dict[str, Any]) -> None:
        self._write_record(files, **record)
        ready = files.rename(files.with_name(_READY))  # out of the reach of any task
        remove_files(ready, entries_below(ready) - {RECORD, *record["files"]})
        sync_tree(ready)
        sync(ready.parent)
        self.require_free()
        if path.exists():
            swap(ready, path, ready.with_name(_ASIDE))
        else:
            ready.rename(path)
        sync_path(path.parent)

    def _copy_in(
        self, locations: dict[str, Location], path: Location, record: dict[str, Any]
    ) -> None:
        self.require_free()
        earlier = (read_record(path) or {}).get("files", {}).keys() & entries_below(path)
        self.announce(record["files"])
        for name, file in locations.items():
            if isinstance(file, Remote) and isinstance(path, Remote) and file != path / name:
                file.copy_to(path / name, record["files"][name])
        remove_files(path, earlier - locations.keys())
        self._write_record(path, **record)

    def _write_record(self, folder: Location, **contents: Any) -> None:
        write_file(folder / RECORD, json.dumps(sealed(self._origin | contents), indent=1).encode())

    @property
    def _origin(self) -> dict[str, str]:
        return {"format": self.format, "index": key_of(self.index)}


@dataclass(frozen=True)
class Staging:
    """Where the tasks of an export write."""

    export: ExportFolder
    workspace: Workspace

    @property
    def files(self) -> Location:
        return self.workspace.folder / "files"

    def open(self) -> None:
        """A job that died as it published has moved its files. Receipts say which still serve."""
        if can_rename(self.files):
            remove(self.files.with_name(_ASIDE))
            if (ready := self.files.with_name(_READY)).exists():
                remove(self.files)
                ready.rename(self.files)
            self.files.mkdir(exist_ok=True)

    def place_for(self, name: str, size: int) -> Location:
        """A file that the store cannot copy goes straight in, if no whole export is there."""
        final = self.export.path
        if not isinstance(final, Remote) or size <= final.largest_copy or _is_whole(final):
            return self.files / name
        self.export.announce({name: size})
        return final / name

    def require_wanted(self) -> None:
        """Raises if a later job has taken over, which removes this one's workspace."""
        if not self.workspace.journal.header():
            raise OSError(f"another job has taken over {self.export.path}")


class ExportTransaction(Transaction):
    def __init__(self, folder: ExportFolder) -> None:
        super().__init__(folder.path, *[_work_folder(folder.path)] * 2)
        self._folder = folder

    def stage(self, key: str) -> Staging:
        (staging := Staging(self._folder, self.workspace("export", key))).open()
        return staging

    def commit(self, staging: Staging, written: Extents) -> None:
        with self.committing(staging.workspace):
            self._folder.replace_with(staging, written)

    def tidy_at_the_end(self) -> None:
        """Cleans up after a job that died once its export was in place."""
        if exists(self._scratch) and self.try_lock():
            sync_path(self.target.parent)

    def _recover(self) -> None:
        if can_rename(self._scratch) and not exists(self.target):
            for earlier in self._scratch.glob(f"*/{_ASIDE}"):  # a job died between two renames
                earlier.rename(str(self.target))
        self._folder.require_free()


def _is_whole(folder: Location) -> bool:
    return "key" in (read_record(folder) or {})
