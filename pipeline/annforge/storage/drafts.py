"""A job fills a new generation beside the old ones, then replaces the root's zarr.json."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import DamagedIndexError, InputError
from .arrays import NewArrays
from .blocks import Blocks
from .durable import sync, sync_tree
from .files import (
    Location,
    entries_below,
    exists,
    finished_name,
    names_in,
    remove,
    remove_files,
    remove_if_empty,
    remove_partials,
    require_creatable,
)
from .groups import generation_folder, generations_in, is_marked, is_whole_group, write_group
from .index import StoredIndex, find_index
from .leases import LEASE, exclusive
from .workspaces import LEAST_NUMBER, Workspace, random_number, remove_workspaces, workspaces_in

SCRATCH = "annforge-scratch"
_WORTH_KEEPING_SECONDS = 60
_ARRAY_FILE = re.compile(r"[a-z0-9_]+/(zarr\.json|c(\.[0-9]+)+)")
_NONE, _DAMAGED = 0, -1  # in place of a generation


@dataclass(frozen=True)
class NewGeneration:
    """It is filled under a random number, and renamed to a small one where folders can be."""

    path: Location
    filling: int = 0
    number: int = 0

    @classmethod
    def create(cls, path: Location, filling: int, number: int) -> NewGeneration:
        new = cls(path, filling, number if isinstance(path, Path) else filling)
        new.folder.mkdir()
        write_group(new.folder)
        return new

    @property
    def folder(self) -> Location:
        return generation_folder(self.path, self.filling)

    def settle(self) -> Location:
        """Gives it its lasting name, with every file on the disk. The root can then name it."""
        final = generation_folder(self.path, self.number)
        if isinstance(self.folder, Path) and isinstance(final, Path):
            self.folder.rename(final)
            remove_partials(final)
            sync_tree(final)
            sync(self.path)
        return final

    def reopen(self) -> None:
        """Undoes `settle`, if the job died before the root named it."""
        final = generation_folder(self.path, self.number)
        if isinstance(final, Path) and not exists(self.folder) and is_marked(final):
            final.rename(str(self.folder))
        self.folder.mkdir(exist_ok=True)
        write_group(self.folder)


@dataclass(frozen=True)
class Draft:
    workspace: Workspace
    generation: NewGeneration

    @classmethod
    def imagined(cls, path: Location) -> Draft:
        """To plan with."""
        return cls(Workspace(path / SCRATCH, ""), NewGeneration(path))

    def arrays(self, blocks: Blocks) -> NewArrays:
        return NewArrays(self.generation.folder, blocks)


def unfinished_terms(path: Location, key: str) -> dict[str, Any]:
    """Those that this job was last begun with, if it has not finished."""
    workspace = Workspace.find(path / SCRATCH, key)
    return workspace.journal.heading().get("terms", {}) if workspace else {}


def require_free(path: Location, overwrite: bool) -> int:
    """Check that a job may write here, and return the generation in use."""
    try:
        index = find_index(path)
    except DamagedIndexError:
        if not overwrite:
            raise
        return _DAMAGED
    if index and not overwrite:
        raise InputError(f"{path} already holds an index; pass --overwrite to replace it")
    if index:
        return index.generation
    if not exists(path):
        require_creatable(path)
    elif path.is_file() or (not is_marked(path) and names_in(path) - _leftovers(path)):
        raise InputError(
            f"{path} holds something that is not an annforge index; choose another path"
        )
    return _NONE


@contextmanager
def drafting(
    path: Location, overwrite: bool, key: str, **terms: Any
) -> Iterator[tuple[Draft, Callable[[], None]]]:
    """Room to write in, and a check to make before committing.

    Unfinished work is taken up again if its key and `terms` are the same.
    """
    existed = exists(path)
    path.mkdir(parents=True, exist_ok=True)
    try:
        with exclusive(path, path) as confirm:
            terms["replaces"], began = require_free(path, overwrite), time.monotonic()
            if terms["replaces"] == _NONE:
                write_group(path)  # marks the folder as ours, should this process be killed
            resumed = _resumed(path, key, terms)
            try:
                yield resumed or _fresh(path, key, terms), confirm
            except InputError:
                confirm()
                if not resumed and time.monotonic() - began < _WORTH_KEEPING_SECONDS:
                    tidy(path)
                    if terms["replaces"] == _NONE:
                        remove(path / "zarr.json")
                raise
            except OSError:
                if isinstance(path, Path):
                    confirm()  # which names the cause, if the folder was taken away
                raise
            confirm()
            tidy(path)
    finally:
        if not existed:
            remove_if_empty(path)


def tidy(path: Location) -> None:
    """Removes what annforge wrote here, and the root does not name."""
    sync(path)  # an earlier job may have died before its root was on the disk
    with suppress(DamagedIndexError):  # its arrays stay until something replaces it
        _remove_generations(path, find_index(path))
    remove_files(path, _unfinished_roots(path))
    remove_workspaces(path / SCRATCH)


def tidy_after_commit(index: StoredIndex) -> None:
    """For a job that died while tidying up. Work that could still be taken up stays."""
    path = index.path
    if exists(path / SCRATCH):
        with suppress(InputError, OSError), exclusive(path, path):
            headings = (each.journal.heading() for each in workspaces_in(path / SCRATCH))
            pending = any(each["terms"]["replaces"] == index.generation for each in headings)
            if index.is_current() and not pending:
                tidy(path)


def remove_index(path: Location) -> None:
    """All that annforge wrote of it, and nothing else."""
    _remove_generations(path, None)
    remove_files(path, [*_unfinished_roots(path), *["zarr.json"] * is_marked(path)])
    remove_if_empty(path)


def _resumed(path: Location, key: str, terms: dict[str, Any]) -> Draft | None:
    workspace = Workspace.find(path / SCRATCH, key)
    if not workspace or (heading := workspace.journal.heading())["terms"] != terms:
        return None
    generation = NewGeneration(path, workspace.number, heading["generation"])
    generation.reopen()
    return Draft(workspace, generation)


def _fresh(path: Location, key: str, terms: dict[str, Any]) -> Draft:
    tidy(path)
    if terms["replaces"] > 0 and (index := find_index(path)):
        for folder in index.generation_folders:  # so that they are removed once it is replaced
            if exists(folder) and not is_whole_group(folder):
                write_group(folder)
    small = [number for number in generations_in(path) if number < LEAST_NUMBER]
    workspace = Workspace(path / SCRATCH, key, random_number())
    number = 1 + max([0, *small, terms["replaces"] * (terms["replaces"] < LEAST_NUMBER)])
    generation = NewGeneration.create(path, workspace.number, number)
    workspace.journal.begin(terms=terms, generation=generation.number)
    return Draft(workspace, generation)


def _remove_generations(path: Location, but: StoredIndex | None) -> None:
    named = (
        {segment.folder for segments in but.segments.values() for segment in segments}
        if but
        else set()
    )
    for number in generations_in(path):
        folder = generation_folder(path, number)
        if number >= LEAST_NUMBER or is_marked(folder):
            kept = {each.name for each in named if each.parent == folder}
            ours = (n for n in entries_below(folder) if _ARRAY_FILE.fullmatch(finished_name(n)))
            remove_files(folder, [name for name in ours if name.partition("/")[0] not in kept])
            if not kept:
                for name in names_in(folder):
                    remove_if_empty(folder / name)
                remove_files(folder, ["zarr.json", *_unfinished_roots(folder)])
                remove_if_empty(folder)


def _unfinished_roots(folder: Location) -> list[str]:
    return [name for name in names_in(folder) - {"zarr.json"} if finished_name(name) == "zarr.json"]


def _leftovers(path: Location) -> set[str]:
    """What a killed job, or a task that outlived it, may leave in a folder that is not marked."""
    drafts = (generation_folder(path, n).name for n in generations_in(path) if n >= LEAST_NUMBER)
    return {LEASE, SCRATCH, *drafts, *_unfinished_roots(path)}
