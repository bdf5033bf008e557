"""The folder of one unfinished job: its scratch and its journal.

Its name ends in a random number. A task of a job that was stopped may still be running somewhere,
and that number keeps it from the files of any later job.
"""

from __future__ import annotations

import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass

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
    key: str  # of the job
    number: int = 0

    @classmethod
    def find(cls, parent: Location, key: str) -> Workspace | None:
        return next((each for each in workspaces_in(parent) if each.key == key), None)

    @property
    def folder(self) -> Location:
        return self.parent / f"{self.key}-{self.number}"

    @property
    def scratch(self) -> Scratch:
        return Scratch(self.folder)

    @property
    def journal(self) -> Journal:
        return Journal(self.folder / "done", self.parent.parent)


def workspaces_in(parent: Location) -> Iterator[Workspace]:
    """Those whose work can be taken up."""
    for match in map(_NAME.fullmatch, sorted(names_in(parent))):
        if match and match["number"]:
            found = Workspace(parent, match["key"], int(match["number"]))
            if found.journal.heading():
                yield found


def remove_workspaces(parent: Location, but: Workspace | None = None) -> None:
    for name in filter(_NAME.fullmatch, names_in(parent)):
        if not (but and but.folder.name == name):
            remove(parent / name)
    remove_if_empty(parent)
