"""The versions in a published folder: what they are, and going back to one."""

from __future__ import annotations

from typing import Any

from ..errors import DamagedIndexError, InputError
from ..operations.verify import version_damage
from ..runtime.runner import Runner
from ..storage.files import Location
from ..storage.history import new_name, now, runs_in
from ..storage.versions import MARK, Mark, Published, builds_of, newest, read_mark, rolled_back
from .history import keep_run
from .publish import inputs_of

_MOST_REMEMBERED = 100  # versions that were rolled back


def describe_versions(path: Location) -> dict[str, Any]:
    published = Published.open(path)
    pointer = published.pointer()
    versions = [
        _described(published.folder(number), mark, pointer)
        for number, mark in published.marks(pointer).items()
    ]
    return {
        "what": "published folder",
        "path": str(path),
        "current": pointer.get("version"),
        "versions": versions,
        "history": runs_in(path),
    }


def describe_version(folder: Location) -> dict[str, Any]:
    if not (mark := read_mark(folder / MARK)):
        raise DamagedIndexError(f"{folder / MARK} is damaged; run its job again")
    return {
        "what": "version",
        **_described(folder, mark, Published(folder.parent.parent).pointer()),
    }


def roll_back(path: Location, to: int | None, runner: Runner) -> dict[str, Any]:
    """Every later version counts as rolled back, so no job publishes it again."""
    published, started = Published.open(path), now()
    with published.transaction() as transaction:
        transaction.lock()
        pointer = published.pointer()
        marks, refused, was = published.marks(pointer), rolled_back(pointer), pointer.get("version")
        if to is None:
            to = max((n for n in marks if was and n < was and n not in refused), default=None)
        if isinstance(to, bool) or to not in marks:
            kept = ", ".join(map(str, marks))
            what = "no earlier version to go back to" if to is None else f"no version {to!r}"
            raise InputError(f"{path} has {what}; choose one of {kept} with --to")
        if damage := version_damage(published.folder(to), runner):
            raise DamagedIndexError(
                f"{damage[0]}, so it is not made current; choose another with --to"
            )
        refused |= {number: inputs_of(mark) for number, mark in marks.items() if number > to}
        listed = [{"version": n, "inputs": refused[n]} for n in sorted(refused) if n != to]
        more = {"newest": max(newest(pointer), *marks), "rolled_back": listed[-_MOST_REMEMBERED:]}
        transaction.lock()
        published.link(to)  # first, so that a rollback that dies here is repeated, not doubled
        published.write_pointer(pointer := marks[to] | more)
    run = {"started": started, "ended": now(), "outcome": "rolled back", "version": to, "from": was}
    keep_run(path, new_name(), run)
    return {"from": was, **_described(published.folder(to), marks[to], pointer)}


def _described(folder: Location, mark: Mark, pointer: Mark) -> dict[str, Any]:
    number = mark["version"]
    state = "rolled back" if number in rolled_back(pointer) else "earlier"
    state = "unfinished" if pointer and number > newest(pointer) else state
    builds = [
        {
            "name": name,
            "rows": build["rows"],
            "recall": (build["evaluation"] or {}).get("recall"),
            "exports": build.get("exports") or {each: {} for each in build["made_from"]["formats"]},
        }
        for name, build in builds_of(mark).items()
    ]
    return {
        "version": number,
        "path": str(folder),
        "time": mark.get("time"),
        "state": "current" if number == pointer.get("version") else state,
        "builds": builds,
    }
