"""Publishing: numbered versions of an index and its exports, and a pointer to the current one."""

from __future__ import annotations

import json
import re
from typing import Any

from pydantic import Field

from ..errors import InputError, notice
from ..exports import FORMATS
from ..exports.exporter import Exporter, write_exports
from ..operations.copy import copy_index
from ..runtime.runner import Runner
from ..settings import Settings
from ..stages.damage import export_damage, index_damage
from ..storage.export_folder import remove_export
from ..storage.files import (
    Location,
    PathText,
    finished_name,
    link_target,
    location_of,
    names_in,
    read_json,
    remove_files,
    remove_if_empty,
    replace_link,
    require_creatable,
    write_file,
)
from ..storage.index import Manifest, StoredIndex, open_index
from ..storage.index_folder import SCRATCH, remove_index
from ..storage.leases import LEASE
from ..storage.provenance import require_outside
from ..storage.transactions import Transaction

_POINTER = "current.json"
_LINK = "current"
_VERSIONS = "versions"
_MARK = "annforge-version.json"


class Publishing(Settings):
    path: PathText = Field(description="The folder that holds the versions and the pointer.")
    formats: tuple[str, ...] | dict[str, dict[str, Any]] = Field(
        (), description="Exports for each version: names, or a table of their options."
    )
    keep_index: bool | None = Field(
        None, description="Put a copy of the index in each version. Default: if it has no exports."
    )
    keep: int = Field(3, ge=1, description="Versions to keep.")

    @property
    def keeps_index(self) -> bool:
        return not self.formats if self.keep_index is None else self.keep_index


class Publisher:
    def __init__(self, settings: Publishing, index: Location) -> None:
        self.path, self._settings, self._index = location_of(settings.path), settings, index
        require_creatable(self.path)
        names = names_in(self.path)
        foreign = sorted(name for name in names - {_VERSIONS, LEASE} if not self._is_ours(name))
        if foreign:
            raise InputError(f"{self.path} holds {foreign[0]}; publish into a folder of its own")

    def check(self, manifest: Manifest) -> None:
        require_outside(self.path, manifest.sources)
        for exporter in self._exporters(self._folder(max(self._numbers(), default=0) + 1)):
            exporter.check(manifest)

    def run(self, index: StoredIndex, runner: Runner, evaluation: Any) -> dict[str, Any]:
        with Transaction(self.path, self.path, self.path / SCRATCH) as transaction:
            transaction.lock()
            current = _read(self.path / _POINTER)
            made = {
                "index": index.identity,
                **self._settings.model_dump(mode="json", exclude={"path", "keep"}),
            }
            damage = self._damage(current, runner) if current.get("made_from") == made else []
            notice(*(f"{problem}, so a new version is published" for problem in damage[:1]))
            if current.get("made_from") != made or damage:
                number = self._next_number(current, made)
                current = {"version": number, "path": str(self._folder(number)), "made_from": made}
                current |= {"rows": index.manifest.rows, "evaluation": evaluation}
                self._fill(self._folder(number), current, index, runner)
                if damage := self._damage(current, runner):
                    raise OSError(f"{damage[0]}, so it is not published; run the job again")
                transaction.lock()
                write_file(self.path / _POINTER, json.dumps(current, indent=2).encode())
            replace_link(self.path / _LINK, f"{_VERSIONS}/{self._folder(current['version']).name}")
            marked = (n for n in self._numbers() if _read(self._folder(n) / _MARK))
            published = sorted(n for n in marked if n <= current["version"])
            for number in published[: -self._settings.keep]:
                _remove_version(self._folder(number))
        return current

    def _is_ours(self, name: str) -> bool:
        """Hidden names are accepted too. A pointer beside our versions is ours, even if damaged."""
        entry = self.path / name
        if name == _POINTER:
            return any(map(_read, (entry, *(self._folder(n) / _MARK for n in self._numbers()))))
        if name in (_LINK, f".{_LINK}"):
            return (target := link_target(entry)) is not None and target.parent.name == _VERSIONS
        return name.startswith(".")

    def _numbers(self) -> list[int]:
        names = names_in(self.path / _VERSIONS)
        return [int(name) for name in names if re.fullmatch("[0-9]{6}", name)]

    def _next_number(self, current: dict[str, Any], made: dict[str, Any]) -> int:
        """An unfinished version is continued or replaced. Without a pointer, any may be in use."""
        last = max([current.get("version", 0), *self._numbers()])
        folder = self._folder(last)
        if last > current.get("version", 0) and (mark := _read(folder / _MARK)):
            free = mark["made_from"] == made or (current and _remove_version(folder))
            return last if free else last + 1
        return last + 1

    def _damage(self, current: dict[str, Any], runner: Runner) -> list[str]:
        folder = self._folder(current["version"])
        problems = [
            each for name in self._settings.formats for each in export_damage(folder / name, runner)
        ]
        if _read(folder / _MARK) != current:
            problems.append(f"{self.path / _POINTER} and {folder / _MARK} differ")
        try:
            if self._settings.keeps_index:
                problems += index_damage(open_index(folder / "index"), runner)
        except InputError as error:
            problems.append(str(error).partition(";")[0])
        return problems

    def _folder(self, number: int) -> Location:
        return self.path / _VERSIONS / f"{number:06}"

    def _exporters(self, folder: Location) -> list[Exporter]:
        formats = self._settings.formats
        options = formats if isinstance(formats, dict) else {name: {} for name in formats}
        return [
            Exporter(name, {**chosen, "path": str(folder / name)}, self._index, overwrite=True)
            for name, chosen in options.items()
        ]

    def _fill(
        self, folder: Location, record: dict[str, Any], index: StoredIndex, runner: Runner
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        write_file(folder / _MARK, json.dumps(record, indent=2).encode())
        write_exports(self._exporters(folder), index, runner)
        if self._settings.keeps_index:
            copy_index(index, folder / "index", runner)


def _read(file: Location) -> dict[str, Any]:
    """The contents of a pointer or of a version's mark. It is empty for any other file."""
    record = read_json(file)
    return record if isinstance(record.get("version"), int) and "made_from" in record else {}


def _remove_version(folder: Location) -> bool:
    """Says whether the folder is gone. Files that annforge did not write stay."""
    for name in FORMATS:
        remove_export(folder / name)
    remove_index(folder / "index")
    remove_files(folder, [name for name in names_in(folder) if finished_name(name) == _MARK])
    remove_if_empty(folder)
    if left := names_in(folder):
        notice(f"{folder} is kept for {min(left)}, which annforge did not write")
    return not left
