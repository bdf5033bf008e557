"""A published folder: numbered versions, each with a mark, and a pointer to the current one.

The pointer is a copy of that version's mark. After a rollback it also lists the versions that were
rolled back, and the highest number that has been published.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..errors import InputError
from .files import (
    Location,
    exists,
    link_target,
    names_in,
    read_json,
    replace_link,
    write_file,
)
from .index_folder import SCRATCH
from .leases import LEASE
from .transactions import Transaction

POINTER, MARK = "current.json", "annforge-version.json"
INDEX = "index"  # the folder of a version's copy of the index
BUILD_NAME = re.compile(r"\w[\w.-]{0,99}")
_LINK, _VERSIONS = "current", "versions"
Mark: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Published:
    path: Location

    @classmethod
    def open(cls, path: Location) -> Published:
        if not (published := cls(path)).has_versions():
            raise InputError(f"nothing is published in {path}; give the publish.path of a job")
        return published

    def has_versions(self) -> bool:
        return bool(self.pointer()) or any(map(self.mark, self.numbers()))

    def pointer(self) -> Mark:
        return read_mark(self.path / POINTER)

    def mark(self, number: int) -> Mark:
        return read_mark(self.folder(number) / MARK)

    def folder(self, number: int) -> Location:
        return self.path / _VERSIONS / f"{number:06}"

    def numbers(self) -> list[int]:
        names = names_in(self.path / _VERSIONS)
        return sorted(int(name) for name in names if re.fullmatch("[0-9]{6}", name))

    def marks(self, pointer: Mark) -> dict[int, Mark]:
        """Of the versions that have been current, in order. A later one is unfinished."""
        found = {n: self.mark(n) for n in self.numbers() if not pointer or n <= newest(pointer)}
        return {number: mark for number, mark in found.items() if mark}

    def transaction(self) -> Transaction:
        return Transaction(self.path, self.path, self.path / SCRATCH)

    def write_mark(self, mark: Mark) -> None:
        self.folder(mark["version"]).mkdir(parents=True, exist_ok=True)
        write_file(self.folder(mark["version"]) / MARK, json.dumps(mark, indent=2).encode())

    def write_pointer(self, pointer: Mark) -> None:
        write_file(self.path / POINTER, json.dumps(pointer, indent=2).encode())

    def link(self, number: int) -> None:
        replace_link(self.path / _LINK, f"{_VERSIONS}/{self.folder(number).name}")

    def linked(self) -> Location | None:
        return link_target(self.path / _LINK)

    def foreign(self) -> list[str]:
        """What annforge did not put there, apart from hidden names."""
        return sorted(n for n in names_in(self.path) - {_VERSIONS, LEASE} if not self._is_ours(n))

    def _is_ours(self, name: str) -> bool:
        """A pointer beside our versions is ours, even if it is damaged."""
        if name == POINTER:
            return self.has_versions()
        if name in (_LINK, f".{_LINK}"):
            target = link_target(self.path / name)
            return target is not None and target.parent.name == _VERSIONS
        return name.startswith(".")


def read_mark(file: Location) -> Mark:
    """The contents of a pointer or of a version's mark. It is empty for any other file."""
    record = read_json(file)
    is_mark = isinstance(record.get("version"), int) and isinstance(record.get("made_from"), dict)
    return record if is_mark else {}


def mark_in(pointer: Mark) -> Mark:
    return {key: each for key, each in pointer.items() if key not in ("newest", "rolled_back")}


def newest(pointer: Mark) -> int:
    return max(pointer.get("version", 0), pointer.get("newest", 0))


def rolled_back(pointer: Mark) -> dict[int, str]:
    """For each such version, a hash of what it was made from."""
    return {each["version"]: each["inputs"] for each in pointer.get("rolled_back", ())}


def builds_of(mark: Mark) -> dict[str, dict[str, Any]]:
    """Each build's part of a mark, by its folder. A version of one build has it at the top."""
    if "builds" not in mark:
        return {"": mark} if mark else {}
    made = mark["made_from"]
    names = filter(BUILD_NAME.fullmatch, mark["builds"])
    return {name: mark["builds"][name] | {"made_from": made[name]} for name in names}


def contents_of(folder: Location, mark: Mark) -> Iterator[Location]:
    """The folders of a version's exports, and of its copies of indexes."""
    for name, build in builds_of(mark).items():
        formats, copied = (build["made_from"].get(key) for key in ("formats", "keep_index"))
        inner = [*(formats or ()), *[INDEX] * (not formats if copied is None else copied)]
        yield from ((folder / name if name else folder) / each for each in inner)


def followed(path: Location) -> Location:
    """A path through `current`, where that is no link, as on object storage."""
    inner, below = path, list[str]()
    while inner.name != _LINK and len(below) < 2 and inner.parent != inner:
        inner, below = inner.parent, [inner.name, *below]
    if inner.name != _LINK or exists(inner):
        return path
    if not (pointer := (published := Published(inner.parent)).pointer()):
        return path
    folder = published.folder(pointer["version"])
    return folder / "/".join(below) if below else folder
