"""Checks an index, an export, a version or a published folder, and names what is damaged."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..errors import DamagedIndexError, InputError
from ..indexes.parts import kind_of
from ..runtime.runner import Runner
from ..stages.damage import export_damage, index_damage
from ..storage.export_folder import RECORD
from ..storage.files import Location, can_rename, names_in
from ..storage.index import open_index
from ..storage.versions import INDEX, MARK, POINTER, Published, contents_of, mark_in, read_mark


def what_is(path: Location) -> str:
    """Anything else is taken for an index, and opening that says what is wrong with it."""
    names = names_in(path)
    if RECORD in names or MARK in names:
        return "export" if RECORD in names else "version"
    is_published = names & {POINTER, "versions"} and Published(path).has_versions()
    return "published folder" if is_published else "index"


def verify(path: Location, runner: Runner) -> dict[str, Any]:
    checks: dict[str, Callable[[Location, Runner], list[str]]] = {
        "export": export_damage,
        "index": _index_problems,
        "version": _version_problems,
        "published folder": _published_problems,
    }
    problems = checks[what := what_is(path)](path, runner)
    return {"path": str(path), "what": what, "ok": not problems, "problems": problems}


def version_damage(folder: Location, runner: Runner, thorough: bool = False) -> list[str]:
    """Only if it is `thorough` does it look at what an index holds, beside its checksums."""
    if not (mark := read_mark(folder / MARK)):
        return [f"{folder / MARK} is missing or damaged"]
    problems = []
    for part in contents_of(folder, mark):
        try:
            if part.name != INDEX:
                problems += export_damage(part, runner)
            else:
                problems += _index_problems(part, runner, thorough)
        except InputError as error:
            problems.append(str(error).partition(";")[0])
    return problems


def _index_problems(path: Location, runner: Runner, thorough: bool = True) -> list[str]:
    try:
        index = open_index(path)
        if (damage := index_damage(index, runner)) or not thorough:
            return damage
        checks = kind_of(index).checks(index, runner.budget.on_host)
        return [problem for problems in runner.run(checks).summaries for problem in problems]
    except DamagedIndexError as error:
        return [str(error)]


def _version_problems(folder: Location, runner: Runner) -> list[str]:
    return version_damage(folder, runner, thorough=True)


def _published_problems(path: Location, runner: Runner) -> list[str]:
    """Of the pointer, and of every version that a rollback could make current."""
    published, problems = Published(path), []
    if not (pointer := published.pointer()):
        problems.append(f"{path / POINTER} is missing or damaged")
    elif published.mark(number := pointer["version"]) != mark_in(pointer):
        problems.append(f"{path / POINTER} and {published.folder(number) / MARK} differ")
    elif can_rename(path) and published.linked() != published.folder(number):
        problems.append(f"{path / 'current'} is not a link to {published.folder(number)}")
    folders = map(published.folder, published.marks(pointer))
    return problems + [each for folder in folders for each in _version_problems(folder, runner)]
