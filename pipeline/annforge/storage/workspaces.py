"""The folder of one unfinished step of a job: its scratch and its journal.

Its name ends in a random number. A task of a job that was stopped may still be running somewhere,
and that number keeps it from the files of any later job.
"""

from __future__ import annotations

import re
import secrets
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from .files import Location, names_in, remove, remove_if_empty
from .journal import Journal
from .scratch import Scratch

LEAST_NUMBER = 10**14  # all have 15 digits, which any JSON reader holds exactly
_NAME = re.compile(r"(?P<key>[0-9a-f]{20})(-(?P<number>[0-9]{15}))?")  # format 1 had no number


def random_number() -> int:
    return LEAST_NUMBER + secrets.randbelow(9 * LEAST_NUMBER)


@dataclass(frozen=True)
class Workspace:
    parent: Location
    key: str  # a hash of everything that decides the result
    number: int = 0

    @property
    def folder(self) -> Location:
        return self.parent / f"{self.key}-{self.number}"

    @property
    def scratch(self) -> Scratch:
        return Scratch(self.folder)

    @property
    def journal(self) -> Journal:
        return Journal(self.folder / "done", self.parent.parent)

    @property
    def conditions(self) -> dict[str, Any]:
        """A later job resumes this work only under the conditions that it was begun under."""
        return self.journal.header().get("conditions", {})


def workspaces_in(parent: Location) -> Iterator[Workspace]:
    """The workspaces whose work can be resumed."""
    for match in map(_NAME.fullmatch, sorted(names_in(parent))):
        if match and match["number"]:
            found = Workspace(parent, match["key"], int(match["number"]))
            if found.journal.header():
                yield found


def remove_workspaces(parent: Location, but: Collection[Workspace] = ()) -> None:
    for name in filter(_NAME.fullmatch, names_in(parent)):
        if all(kept.folder.name != name for kept in but):
            remove(parent / name)
    remove_if_empty(parent)
