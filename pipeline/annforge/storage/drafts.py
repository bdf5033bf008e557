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
from .claims import CLAIM, exclusive
from .files import Place, exists, names_in, remove, require_creatable
from .index import PREFIX, open_index, read_root, write_group
from .journal import Journal
from .scratch import Scratch

_WORTH_KEEPING_SECONDS = 60


@dataclass(frozen=True)
class Draft:
    path: Place
    key: str  # of the job. Stray tasks of another job write elsewhere.
    generation: int = 0

    @property
    def folder(self) -> Place:
        return self.path / f"{PREFIX}{self.generation}"

    @property
    def scratch(self) -> Scratch:
        return Scratch(self.path / f"{PREFIX}scratch" / self.key)

    @property
    def journal(self) -> Journal:
        return Journal(self.scratch.folder / "done")

    def arrays(self, blocks: Blocks) -> NewArrays:
        return NewArrays(self.folder, blocks)


def require_free(path: Place, overwrite: bool) -> int:
    """Check that a job may write here, and return the generation in use, or 0."""
    root = read_root(path)
    if root is None:
        if not exists(path):
            require_creatable(path)
        elif path.is_file() or names_in(path) - {CLAIM}:
            raise InputError(
                f"{path} holds something that is not an annforge index; choose another path"
            )
        return 0
    if "manifest" in root and not overwrite:
        raise InputError(f"{path} already holds an index; pass --overwrite to replace it")
    return int(root.get("generation", 0))


@contextmanager
def drafting(
    path: Place, overwrite: bool, key: str, **terms: Any
) -> Iterator[tuple[Draft, Callable[[], None]]]:
    """Room to write in, and a check to make before committing.

    Unfinished work is taken up again if its key and `terms` are the same.
    """
    existed = exists(path)
    path.mkdir(parents=True, exist_ok=True)
    try:
        with exclusive(path, path) as confirm:
            terms["replaces"], began = require_free(path, overwrite), time.monotonic()
            before = Draft(path, key).journal.heading()
            resuming = before.get("terms") == terms
            draft = Draft(path, key, before["generation"]) if resuming else _fresh(path, key, terms)
            draft.journal.begin(terms=terms, generation=draft.generation)
            try:
                yield draft, confirm
            except InputError:
                if not resuming and time.monotonic() - began < _WORTH_KEEPING_SECONDS:
                    tidy(path)
                    if terms["replaces"] == 0:
                        remove(path / "zarr.json")
                raise
            tidy(path)
    finally:
        if not existed and isinstance(path, Path):
            with suppress(OSError):
                path.rmdir()


def tidy(path: Place) -> None:
    """Removes what annforge wrote here, and the root does not name."""
    named = set()
    if "manifest" in (read_root(path) or {}):
        try:
            named = {each.folder for pieces in open_index(path).pieces.values() for each in pieces}
        except DamagedIndexError:  # its arrays stay until something replaces it
            remove(path / f"{PREFIX}scratch")
            return
    remove(path / f"{PREFIX}scratch")
    for generation in _generations(path):
        folder = Draft(path, "", generation).folder
        own = {folder / name for name in names_in(folder) - {"zarr.json"}}
        for unnamed in own - named if own & named else [folder]:
            remove(unnamed)


def _fresh(path: Place, key: str, terms: dict[str, Any]) -> Draft:
    draft = Draft(path, key, 1 + max([terms["replaces"], *_generations(path)]))
    if terms["replaces"] == 0:
        write_group(path)  # marks the folder as ours, should this process be killed
    tidy(path)
    draft.folder.mkdir()
    write_group(draft.folder)
    return draft


def _generations(path: Place) -> list[int]:
    found = (re.fullmatch(PREFIX + "([1-9][0-9]*)", name) for name in names_in(path))
    return [int(match[1]) for match in found if match]
