"""The folder of an index. A job fills a new generation, then names it in the root's zarr.json."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..errors import BusyError, DamagedIndexError, InputError
from .durable import SyncError, sync, sync_tree
from .files import (
    Location,
    can_rename,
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
from .groups import (
    generation_folder,
    generation_named,
    generations_in,
    is_marked,
    is_whole_group,
    write_group,
)
from .history import HISTORY
from .index import StoredIndex, find_index
from .leases import LEASE
from .requests import together
from .transactions import Transaction
from .workspaces import LEAST_NUMBER, Workspace, workspaces_in

SCRATCH = "annforge-scratch"
_ARRAY_FILE = re.compile(r"[a-z0-9_]+/(zarr\.json|c(\.[0-9]+)+)")
_NONE, _DAMAGED = 0, -1  # in place of a generation


@dataclass(frozen=True)
class StagedGeneration:
    """A new generation, filled under a random number. On a disk it then gets a small number."""

    path: Location
    staged: int
    number: int

    @property
    def folder(self) -> Location:
        return generation_folder(self.path, self.staged)

    @property
    def final_folder(self) -> Location:
        return generation_folder(self.path, self.number) if can_rename(self.path) else self.folder

    def open(self) -> None:
        """Creates it; or undoes `finish`, if a job died before the root named it."""
        final = self.final_folder
        if can_rename(final) and not exists(self.folder) and is_marked(final):
            final.rename(str(self.folder))
        self.folder.mkdir(exist_ok=True)
        write_group(self.folder)

    def finish(self) -> None:
        """Gives it its lasting name, with every file on the disk. The root can then name it."""
        if can_rename(folder := self.folder):
            final = folder.rename(str(self.final_folder))
            remove_partials(final)
            sync_tree(final)
            sync(self.path)


class Staged(NamedTuple):
    workspace: Workspace
    generation: StagedGeneration


class IndexTransaction(Transaction):
    """`current` is the index that must still be at the path, if the job depends on one."""

    def __init__(self, path: Location, overwrite: bool, current: StoredIndex | None) -> None:
        super().__init__(path, path, path / SCRATCH)
        self._overwrite, self._current, self._generation = overwrite, current, _NONE

    def workspace(self, step: str, key: str, **conditions: Any) -> Workspace:
        if not self._confirm:
            self.lock()  # which finds the generation
        return super().workspace(step, key, replaces=self._generation, **conditions)

    def stage(self, key: str, part: str = "", **conditions: Any) -> Staged:
        """Makes or resumes the folders for the scratch and the arrays of a build, or of a part."""
        workspace = self.workspace(f"build{part}", key, **conditions)
        header, present = together(
            self.target, workspace.journal.header, partial(generations_in, self.target)
        )
        if not (number := header.get("generation")):
            others = workspaces_in(self._scratch) if part else ()
            promised = (each.journal.header().get("generation", 0) for each in others)
            taken = 0, self._generation, *present, *promised
            number = 1 + max(each for each in taken if each < LEAST_NUMBER)
            workspace.journal.begin(conditions=header["conditions"], generation=number)
            self._mark_generations()
        (generation := StagedGeneration(self.target, workspace.number, number)).open()
        return Staged(workspace, generation)

    def commit(self, index: StoredIndex, staged: Sequence[Staged]) -> None:
        with self.committing(staged[-1].workspace):
            for workspace, generation in staged:
                with workspace.journal.forgetting_if(SyncError):
                    generation.finish()
            index.commit()
            self._generation = index.generation

    def tidy_at_the_end(self) -> None:
        """A job with nothing to write calls this, since an earlier one may have died tidying."""
        if names_in(self.target) & {SCRATCH, LEASE}:
            self.try_lock()

    def _recover(self) -> None:
        self._generation = require_free(self.target, self._overwrite or bool(self._current))
        if self._current and not self._current.is_current():
            raise BusyError(f"another job has just changed {self.target}; run this one again")
        if self._generation == _NONE:
            write_group(self.target)  # marks the folder as ours, should this process be killed

    def _mark_generations(self) -> None:
        """Marks the replaced index's generations, so that they are removed even if damaged."""
        index = find_index(self.target) if self._generation > 0 else None
        for folder in index.generation_folders if index else ():
            if exists(folder) and not is_whole_group(folder):
                write_group(folder)

    def _tidy(self, keep: list[Workspace]) -> None:
        sync(self.target)  # an earlier job may have died before its root was on the disk
        spared: set[int | None] = {each.number for each in keep}
        if can_rename(self.target):  # only there does a generation get another number
            spared |= {each.journal.header().get("generation") for each in keep}
        with suppress(DamagedIndexError):  # its arrays stay until something replaces it
            _remove_generations(self.target, partial(find_index, self.target), spared)
        remove_files(self.target, _unfinished_roots(self.target))
        super()._tidy(keep)

    def _close(self) -> None:
        """Another job's work stays for as long as that job could resume it."""
        others = (each for each in workspaces_in(self._scratch) if each not in self._opened)
        keep = [each for each in others if each.conditions.get("replaces") == self._generation]
        self._tidy(keep)
        if self._generation == _NONE and not keep:
            remove(self.target / "zarr.json")


def unfinished_conditions(path: Location, key: str) -> dict[str, Any]:
    """The conditions that a build was last begun under, if it has not finished."""
    return next((each.conditions for each in workspaces_in(path / SCRATCH) if each.key == key), {})


def require_free(path: Location, overwrite: bool) -> int:
    """Check that a job may write here, and return the generation in use."""
    if not exists(path):
        require_creatable(path)
        return _NONE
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
    is_file, marked, names = together(
        path, path.is_file, partial(is_marked, path), partial(names_in, path)
    )
    if is_file or not (marked or all(map(_is_leftover, names))):
        raise InputError(
            f"{path} holds something that is not an annforge index; choose another path"
        )
    return _NONE


def remove_index(path: Location) -> None:
    """Removes all that annforge wrote of an index, and nothing else."""
    _remove_generations(path, lambda: None)
    remove_files(path, [*_unfinished_roots(path), *["zarr.json"] * is_marked(path)])
    remove_if_empty(path)


def _remove_generations(
    path: Location, in_use: Callable[[], StoredIndex | None], spared: Collection[int | None] = ()
) -> None:
    but, numbers = together(path, in_use, partial(generations_in, path))
    named = {segment.folder for segment in but.all_segments} if but else set()
    for number in numbers:
        folder = generation_folder(path, number)
        if number not in spared and (number >= LEAST_NUMBER or is_marked(folder)):
            kept = {each.name for each in named if each.parent == folder}
            ours = (n for n in entries_below(folder) if _ARRAY_FILE.fullmatch(finished_name(n)))
            remove_files(folder, [name for name in ours if name.partition("/")[0] not in kept])
            if not kept:
                for name in names_in(folder) if can_rename(folder) else ():
                    remove_if_empty(folder / name)
                remove_files(folder, ["zarr.json", *_unfinished_roots(folder)])
                remove_if_empty(folder)


def _unfinished_roots(folder: Location) -> list[str]:
    """Object storage has none, since an object appears whole."""
    return list(filter(_is_unfinished_root, names_in(folder))) if can_rename(folder) else []


def _is_unfinished_root(name: str) -> bool:
    return name != "zarr.json" == finished_name(name)


def _is_leftover(name: str) -> bool:
    """What a killed job, or a task that outlived it, may leave in a folder that is not marked."""
    is_staged = (generation_named(name) or 0) >= LEAST_NUMBER
    return name in (LEASE, SCRATCH, HISTORY) or is_staged or _is_unfinished_root(name)
