"""Checks an index or an export, and names what is damaged."""

from __future__ import annotations

from typing import Any

from ..errors import DamagedIndexError
from ..indexes import kind_named
from ..runtime.budget import Budget
from ..storage.damage import export_damage, index_damage
from ..storage.export_folder import RECORD
from ..storage.files import PathLike, location_of, names_in
from ..storage.index import StoredIndex, open_index


def verify(path: PathLike, budget: Budget) -> dict[str, Any]:
    place = location_of(path)
    if RECORD in names_in(place):
        what, problems = "export", export_damage(place)
    else:
        try:
            index = open_index(place)
            what, problems = "index", index_damage(index) or _unsound(index, budget)
        except DamagedIndexError as error:
            what, problems = "index", [str(error)]
    return {"path": str(place), "what": what, "ok": not problems, "problems": problems}


def _unsound(index: StoredIndex, budget: Budget) -> list[str]:
    checks = kind_named(index.manifest.kind).checks(index, budget.on_host)
    return [each for stage in checks for task in range(stage.tasks) for each in stage.task(task)]
