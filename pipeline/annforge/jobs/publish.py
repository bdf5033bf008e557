"""Publishing: numbered versions of an index and its exports, and a pointer to the current one."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field

from ..errors import InputError
from ..exports.exporter import Exporter
from ..runtime.plan import Stage
from ..runtime.runner import Runner
from ..settings import Settings
from ..storage.claims import CLAIM, exclusive
from ..storage.files import (
    PathText,
    Place,
    names_in,
    place_of,
    remove,
    require_creatable,
    write_file,
)
from ..storage.index import Manifest, StoredIndex, write_group
from ..storage.pieces import Piece

_POINTER = "current.json"
_LINK = "current"
_VERSIONS = "versions"
_MARK = "annforge-version.json"
_CHUNKS_PER_TASK = 16


class Publishing(Settings):
    path: PathText = Field(description="The folder that holds the versions and the pointer.")
    formats: tuple[str, ...] | dict[str, dict[str, Any]] = Field(
        (), description="Exports for each version: names, or a table of their options."
    )
    keep_index: bool | None = Field(
        None, description="Put a copy of the index in each version. Default: if it has no exports."
    )
    keep: int = Field(3, ge=1, description="Versions to keep.")


class Publisher:
    def __init__(self, settings: Publishing, index: Place) -> None:
        self.path, self._settings, self._index = place_of(settings.path), settings, index
        require_creatable(self.path)
        foreign = sorted(names_in(self.path) - {_POINTER, _LINK, _VERSIONS, CLAIM})
        link = self.path / _LINK
        if isinstance(link, Path) and link.exists() and not link.is_symlink():
            foreign.append(_LINK)
        if foreign := [name for name in foreign if not name.startswith(".")]:
            raise InputError(f"{self.path} holds {foreign[0]}; publish into a folder of its own")

    def check(self, manifest: Manifest) -> None:
        for exporter in self._exporters(self._folder(self._current().get("version", 0) + 1)):
            exporter.check(manifest)

    def run(self, index: StoredIndex, runner: Runner, evaluation: Any) -> dict[str, Any]:
        self.path.mkdir(parents=True, exist_ok=True)
        with exclusive(self.path, self.path) as confirm:
            current = self._current()
            made = {
                "index": index.identity,
                **self._settings.model_dump(mode="json", exclude={"path", "keep"}),
            }
            if current.get("made_from") != made:
                number = current.get("version", 0) + 1
                current = {"version": number, "path": str(self._folder(number)), "made_from": made}
                current |= {"rows": index.manifest.rows, "evaluation": evaluation}
                self._fill(self._folder(number), current, index, runner)
                confirm()
                write_file(self.path / _POINTER, json.dumps(current, indent=2).encode())
            self._link(self._folder(current["version"]))
            self._remove_up_to(current["version"] - self._settings.keep)
        return current

    def _remove_up_to(self, number: int) -> None:
        versions = self.path / _VERSIONS
        for name in names_in(versions):
            old = re.fullmatch("[0-9]{6}", name) and int(name) <= number
            if old and _read(versions / name / _MARK):
                remove(versions / name)

    def _current(self) -> dict[str, Any]:
        return _read(self.path / _POINTER)

    def _folder(self, number: int) -> Place:
        return self.path / _VERSIONS / f"{number:06}"

    def _exporters(self, folder: Place) -> list[Exporter]:
        formats = self._settings.formats
        options = formats if isinstance(formats, dict) else {name: {} for name in formats}
        return [
            Exporter(name, {**own, "path": str(folder / name)}, self._index, overwrite=True)
            for name, own in options.items()
        ]

    def _fill(
        self, folder: Place, record: dict[str, Any], index: StoredIndex, runner: Runner
    ) -> None:
        if (unfinished := _read(folder / _MARK)) and unfinished["made_from"] != record["made_from"]:
            remove(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_file(folder / _MARK, json.dumps(record, indent=2).encode())
        for exporter in self._exporters(folder):
            exporter.run(index, runner)
        wanted = self._settings.keep_index
        if not self._settings.formats if wanted is None else wanted:
            _copy(index, folder / "index", runner)

    def _link(self, folder: Place) -> None:
        if isinstance(self.path, Path):
            remove(fresh := self.path / ".current")
            fresh.symlink_to(f"{_VERSIONS}/{folder.name}")
            os.replace(fresh, self.path / _LINK)


def _read(file: Place) -> dict[str, Any]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return json.loads(file.read_bytes())
    return {}


def _copy(index: StoredIndex, path: Place, runner: Runner) -> None:
    def moved(piece: Piece) -> Piece:
        copy = replace(piece, folder=path / piece.folder.parent.name / piece.folder.name)
        copy.folder.mkdir(parents=True, exist_ok=True)
        write_group(copy.folder.parent)
        copy.create()
        return copy

    pieces = {name: tuple(map(moved, own)) for name, own in index.pieces.items()}
    runs = [
        (old, new, span)
        for name, own in pieces.items()
        for old, new in zip(index.pieces[name], own, strict=True)
        for span in old.chunks.spans(_CHUNKS_PER_TASK * old.chunk_rows)
    ]
    peak = 3 * max(old.nbytes // len(old.chunks) for old, _, _ in runs)
    runner.run([Stage.on_host("copy index", _copy_run, len(runs), peak, inputs=runs.__getitem__)])
    replace(index, path=path, pieces=pieces).commit()


def _copy_run(run: tuple[Piece, Piece, tuple[int, int]]) -> None:
    old, new, span = run
    for number in old.chunks.within(*span):
        write_file(new.file(number), old.file(number).read_bytes())
