"""The folder of an export. It is filled beside its final place, then swapped in.

Object storage has no rename. There the record is written last, and marks the export as whole.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import google_crc32c

from ..errors import InputError
from .claims import CLAIM, exclusive
from .files import (
    Place,
    exists,
    is_within,
    listing,
    names_in,
    remove,
    remove_partials,
    require_creatable,
    swap,
    write_file,
)
from .journal import Journal, key_of
from .remote import Remote
from .scratch import Scratch

RECORD = "annforge-export.json"
Stretches: TypeAlias = list[list[int]]  # the size and CRC-32C of each part of a file, in order


class Staging(NamedTuple):
    files: Place
    scratch: Scratch
    journal: Journal
    finish: Callable[[dict[str, Stretches]], None]


def read_record(folder: Place) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        record = json.loads((folder / RECORD).read_bytes())
        if isinstance(record, dict) and {"format", "index", "files"} <= record.keys():
            return record
    return None


def checksum_of(file: Place, start: int, size: int) -> int:
    checksum = 0
    with file.open("rb") as opened:
        opened.seek(start)
        for at in range(0, size, 2**24):
            checksum = google_crc32c.extend(checksum, opened.read(min(2**24, size - at)))
    return checksum


@dataclass(frozen=True)
class ExportFolder:
    path: Place
    format: str
    index: Place
    overwrite: bool

    def require_free(self) -> None:
        """It may be absent, empty, or an earlier export with nothing added."""
        path = self.path
        if path.parent == path or (
            isinstance(path, Path) and (os.path.ismount(path) or path == Path.cwd())
        ):
            raise InputError(f"an export replaces its folder whole; name a folder inside {path}")
        if is_within(path, self.index) or is_within(self.index, path):
            raise InputError(f"the export {path} and the index overlap; give each its own folder")
        require_creatable(path)
        if not exists(path):
            return
        if not path.is_dir():
            raise InputError(f"{path} is a file; name a folder for the export")
        record = read_record(path)
        ours = {RECORD, *(name.partition("/")[0] for name in record["files"])} if record else set()
        unfinished = record and "key" not in record and isinstance(path, Remote)
        if (foreign := sorted(names_in(path) - ours)) and not unfinished:
            raise InputError(
                f"{path} holds {foreign[0]}, which annforge did not write; choose another folder"
            )
        if (
            record
            and any(record[name] != own for name, own in self._origin.items())
            and not self.overwrite
        ):
            raise InputError(f"{path} holds another export; pass --overwrite to replace it")

    @contextmanager
    def staging(self, key: str) -> Iterator[Staging]:
        """Unfinished work is taken up again if its key is the same."""
        work = self.path.with_name(f".{self.path.name}.annforge-partial")
        work.mkdir(parents=True, exist_ok=True)
        own, journal = work / key, Journal(work / key / "done")
        try:
            with exclusive(work, self.path) as confirm:
                self.require_free()
                before = journal.heading()
                direct = before.get(
                    "direct", isinstance(self.path, Remote) and not exists(self.path)
                )
                if before.get("finishing"):
                    remove(own)
                for name in names_in(work) - {key, CLAIM}:
                    remove(work / name)
                files = self.path if direct else own / "files"
                journal.begin(direct=direct)
                files.mkdir(exist_ok=True)
                if direct:
                    self._write_record(files, files={})

                def finish(known: dict[str, Stretches]) -> None:
                    confirm()
                    journal.begin(direct=direct, finishing=isinstance(files, Path))
                    self._publish(files, key, known)

                try:
                    yield Staging(files, Scratch(own), journal, finish)
                except InputError:
                    remove(own)
                    raise
                remove(own)
        finally:
            if isinstance(work, Path):
                with suppress(OSError):
                    work.rmdir()

    def _publish(self, files: Place, key: str, known: dict[str, Stretches]) -> None:
        remove_partials(files)
        sizes = {name: each.size for name, each in sorted(listing(files).items()) if name != RECORD}
        checksums = {
            name: known.get(name) or [[size, checksum_of(files / name, 0, size)]]
            for name, size in sizes.items()
        }
        self.require_free()
        if isinstance(files, Remote) and isinstance(self.path, Remote):
            if files != self.path:
                self._write_record(self.path, files={})
                for name, size in sizes.items():
                    (files / name).copy_to(self.path / name, size)
                for stale in listing(self.path).keys() - {RECORD, *sizes}:
                    remove(self.path / stale)
            self._write_record(self.path, key=key, files=sizes, checksums=checksums)
            return
        assert isinstance(files, Path) and isinstance(self.path, Path)
        self._write_record(files, key=key, files=sizes, checksums=checksums)
        if self.path.exists():
            swap(files, self.path)
        else:
            files.rename(self.path)

    def _write_record(self, folder: Place, **contents: Any) -> None:
        """With no key, it says that the files are still being written."""
        write_file(folder / RECORD, json.dumps({**self._origin, **contents}, indent=1).encode())

    @property
    def _origin(self) -> dict[str, str]:
        return {"format": self.format, "index": key_of(self.index)}
