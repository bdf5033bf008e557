"""Checks an index or an export, and names what is damaged."""

from __future__ import annotations

from typing import Any

from ..errors import DamagedIndexError
from ..indexes import kind_named
from ..runtime.runner import Runner
from ..stages.damage import export_damage, index_damage
from ..storage.export_folder import RECORD
from ..storage.files import Location, names_in
from ..storage.index import StoredIndex, open_index


def verify(path: Location, runner: Runner) -> dict[str, Any]:
    if RECORD in names_in(path):
        what, problems = "export", export_damage(path, runner)
    else:
        try:
            index = open_index(path)
            what, problems = "index", index_damage(index, runner) or _unsound(index, runner)
        except DamagedIndexError as error:
            what, problems = "index", [str(error)]
    return {"path": str(path), "what": what, "ok": not problems, "problems": problems}


def _unsound(index: StoredIndex, runner: Runner) -> list[str]:
    checks = kind_named(index.manifest.kind).checks(index, runner.budget.on_host)
    return [problem for problems in runner.run(checks).summaries for problem in problems]
