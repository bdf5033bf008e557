"""Which of a plan's finished tasks still count, given the files that are damaged or gone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

from ..storage.files import Location
from ..storage.journal import task_name
from ..storage.receipts import Receipt
from ..storage.scratch import unnumbered
from .plan import Plan, Stage

Checked: TypeAlias = Mapping[str, tuple[Receipt, list[Location]]]  # with each task's damaged files


def task_names(position: int, stage: Stage) -> list[str]:
    return [task_name(position, number) for number in range(stage.tasks)]


def still_done(plan: Plan, checked: Checked) -> tuple[int, dict[str, Receipt]]:
    """The stage to go on from, and the receipts that hold.

    A task that runs again may write other bytes, so the stages after it start afresh. They then
    need the scratch that they had freed, which may send the job further back.
    """
    names = [task_names(*each) for each in enumerate(plan)]
    freed_by = {name: position for position, stage in enumerate(plan) for name in stage.frees}

    def holds(task: str, start: int) -> bool:
        return task in checked and all(
            freed_by.get(unnumbered(file), start) < start for file in checked[task][1]
        )

    start = len(plan)
    for position in reversed(range(len(plan))):
        if not all(holds(task, start) for task in names[position]):
            start = position
    kept = (task for tasks in names[: start + 1] for task in tasks if holds(task, start))
    return start, {task: checked[task][0] for task in kept}
