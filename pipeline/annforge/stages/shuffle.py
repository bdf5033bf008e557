"""The stages on the two sides of a shuffle.

shuffle = Shuffle(scratch, "rows", writers, readers, nbytes)
plan = [
    sending(Stage("assign", assign, writers, peak), shuffle),  # it calls `shuffle.send`
    *receiving(Stage("link", link, readers, peak), shuffle),   # link(reader, inbox)
]
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

from ..runtime.plan import Finished, Handover, Plan, Stage
from ..storage.receipts import Receipt
from ..storage.shuffle import Shuffle


def sending(stage: Stage, *shuffles: Shuffle) -> Stage:
    """Adds the shuffles' files to the stage's scratch and to its cost."""
    saved = sum((each.nbytes for each in shuffles), stage.scratch_bytes)
    cost = sum((each.sending_cost for each in shuffles), stage.cost)
    return replace(stage, scratch_bytes=saved, cost=cost)


def receiving(stage: Stage, *shuffles: Shuffle) -> Plan:
    """Each task gets an inbox of each shuffle after its number. The files go as the stage ends."""
    inboxes = (partial(_from_receipts, each.inboxes) for each in shuffles)
    frees = {each.received: each.nbytes for each in shuffles}
    cost = sum((each.receiving_cost for each in shuffles), stage.cost)
    handed: list[Handover] = [*inboxes, *stage.handed]
    stage = replace(stage, handed=handed, frees={**frees, **stage.frees}, cost=cost)
    return [*(combining for each in shuffles for combining in _combining(each)), stage]


def first_rows(shuffle: Shuffle) -> Handover:
    """Hands each reader the number of rows that those before it get."""

    def firsts(receipts: Sequence[Receipt]) -> Callable[[int], int]:
        inboxes = map(shuffle.inboxes(receipts), range(shuffle.readers))
        return list(accumulate((inbox.rows for inbox in inboxes), initial=0)).__getitem__

    return partial(_from_receipts, firsts)


def _combining(shuffle: Shuffle) -> Plan:
    if not shuffle.tiles:
        return []
    writers, readers = shuffle.tiles
    stage = Stage.on_host(
        f"combine {shuffle.name}",
        shuffle.combine,
        len(writers) * len(readers),
        shuffle.combining_bytes,
        scratch_bytes=shuffle.nbytes,
        cost=shuffle.combining_cost,
        handed=[partial(_from_receipts, shuffle.inboxes_to_combine)],
        frees={shuffle.sent: shuffle.nbytes},
    )
    return [stage]


def _from_receipts(
    inboxes: Callable[[Sequence[Receipt]], Callable[[int], Any]], finished: Finished
) -> Callable[[int], Any]:
    return inboxes([receipt for receipts in finished.values() for receipt in receipts])
