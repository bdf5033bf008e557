"""A plan is data: stages in order, each a function over small items, with a memory estimate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..storage.costs import FREE, Cost
from ..storage.files import Location
from ..storage.receipts import Receipt

Finished: TypeAlias = Mapping[str, Sequence[Receipt]]  # of the earlier stages, by their names
Handover: TypeAlias = Callable[[Finished], Callable[[int], Any]]  # the client calls it


@dataclass(frozen=True)
class Stage:
    """`task(item)` reads and writes storage, may run twice, and returns a small summary."""

    name: str
    task: Callable[..., Any]
    tasks: int  # the items are range(tasks)
    peak_bytes: int  # of one task
    remedy: str = "lower --shard-rows"  # for when that does not fit
    summarize: Callable[[list[Any]], dict[str, Any]] | None = None
    on_device: bool = True  # False: it mostly moves bytes, so any worker's CPU will do
    host_bytes: int = 0  # beside a GPU, for a task that uses that only within `holding_gpu`
    scratch_bytes: int = 0  # that all its tasks leave in scratch
    local: bool = False  # its input is in the client's process, so that is where it runs
    inputs: Callable[[int], Any] | None = None  # makes what a task gets in place of its number
    cost: Cost = FREE  # of all its tasks, apart from their receipts
    handed: Sequence[Handover] = ()  # each makes one more argument for a task
    # The scratch that no later stage needs: its files' name without their numbers, and its bytes.
    frees: Mapping[Location, int] = field(default_factory=dict)

    @classmethod
    def on_host(
        cls, name: str, task: Callable[..., Any], tasks: int, peak_bytes: int, **more: Any
    ) -> Stage:
        """A stage that mostly moves bytes, and whose peak no setting lowers."""
        return cls(name, task, tasks, peak_bytes, "", on_device=False, **more)


Plan: TypeAlias = Sequence[Stage]


def from_summaries(stage: str, digest: Callable[[list[Any]], Any]) -> Handover:
    """Hands every task the same digest of an earlier stage's summaries."""

    def handover(finished: Finished) -> Callable[[int], Any]:
        value = digest([receipt.summary for receipt in finished[stage]])
        return lambda _: value

    return handover


def peak_scratch(plan: Plan) -> int:
    """The most bytes that are in scratch at once."""
    steps = (size for each in plan for size in (each.scratch_bytes, -sum(each.frees.values())))
    return max(accumulate(steps, initial=0))


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int) -> None:
        """Called as a stage starts, and as each of its tasks ends."""


def task_rng(seed: int, purpose: str, item: int = 0) -> np.random.Generator:
    """Randomness that follows a task's identity, not the worker or the order it runs in."""
    return np.random.default_rng([seed, item, *purpose.encode()])
