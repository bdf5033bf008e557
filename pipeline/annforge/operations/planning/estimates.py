"""A stage's line in a plan: what it moves, its longest task, and how long it should take."""

from __future__ import annotations

from typing import Any

from ...kernels.arrays import ceil_div
from ...runtime.budget import Budget
from ...runtime.plan import Stage
from ...storage.costs import Cost, reads, writes
from .rates import ASSUMED, Rates

_RECEIPT = reads(0) + writes(256)  # a task looks for its own, and then writes it


def stage_cost(stage: Stage) -> Cost:
    return stage.cost + stage.tasks * _RECEIPT


def longest_task(stage: Stage) -> Cost:
    return max(stage.cost.longest, 1 / stage.tasks) * stage.cost + _RECEIPT


def stage_seconds(stage: Stage, rates: Rates, budget: Budget) -> float:
    """The busiest worker's. It computes while it waits for storage, so the slower one counts."""
    tasks, cost = ceil_div(stage.tasks, budget.workers), stage_cost(stage)
    waiting = rates.waiting.seconds(cost) / min(tasks, budget.at_once(stage))
    busiest = max(rates.computing(cost) / budget.threads, waiting) * tasks / stage.tasks
    return max(busiest, task_seconds(longest_task(stage), rates, budget))


def task_seconds(task: Cost, rates: Rates, budget: Budget) -> float:
    return rates.computing(task) / budget.threads + rates.waiting.seconds(task)


def traffic(cost: Cost) -> dict[str, int]:
    return {
        "read_bytes": round(cost.read_bytes),
        "written_bytes": round(cost.written_bytes),
        "requests": round(cost.reads) + round(cost.writes),
        "write_requests": round(cost.writes),
    }


def timing(stage: Stage, whole: Cost, rates: Rates | None, budget: Budget) -> dict[str, Any]:
    """A task's share of the `whole` job is at the assumed rates, so it needs no trial."""
    task = longest_task(stage)
    return {
        "seconds": rates and round(stage_seconds(stage, rates, budget), 3),
        "longest_task": {
            "stage": stage.name,
            "bytes": round(task.read_bytes + task.written_bytes),
            "requests": round(task.requests),
            "share": ASSUMED.seconds(task) / ASSUMED.seconds(whole),
            "seconds": rates and round(task_seconds(task, rates, budget), 3),
        },
    }
