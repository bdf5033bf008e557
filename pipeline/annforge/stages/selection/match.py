"""Within one bucket of ids: which offered row wins each id, and which old row it stands for."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Host, ceil_div, ranks_within
from ...storage.hashes import UNKNOWN
from ...storage.scratch import Arrays
from ..ids import refuse_repeats

_DEFAULTS = {"at": np.int32(-1), "hashes": np.uint64(UNKNOWN)}
_LATEST = ", or keep the newest with --latest-by"


class Matched(NamedTuple):
    selected: Arrays  # of offered rows. "origins" has the old row with the same vector, or -1.
    replaced: Host  # the old row with the id of each, or -1
    outdone: Host  # the old rows that an offered one takes the place of, or deletes
    absent: int  # ids to delete that no old row has


def joined(messages: Iterable[Arrays]) -> Arrays:
    """Their widths may differ, and any may lack a column that has a default."""
    found = list(messages)

    def column(message: Arrays, key: str) -> Host:
        return message[key] if key in message else np.full(len(message["ids"]), _DEFAULTS[key])

    keys = {key for each in found for key in each}
    keys |= _DEFAULTS.keys() if "ids" in keys else set()
    return {key: np.concatenate([column(each, key) for each in found]) for key in sorted(keys)}


def taken(columns: Arrays, rows: Host) -> Arrays:
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return {key: values.take(rows) for key, values in columns.items()}


def winners(offered: Arrays, name: str) -> Arrays:
    """One row for each id, in the order of the ids: the latest, or else the one that passes."""
    order = offered["ids"].argsort()
    ids = offered["ids"][order]
    if (repeats := ids[1:] == ids[:-1]).any():
        tied = np.flatnonzero(np.append(repeats, False) | np.append(False, repeats))
        rows, rank = order[tied], offered.get("latest", offered["passes"])
        order[tied] = rows[np.lexsort((offered["at"][rows], rank[rows], ids[tied]))]
        if "latest" not in offered:
            refuse_repeats(ids[:-1][repeats & offered["passes"][order[:-1]]], f"in {name}", _LATEST)
        order = order[np.append(~repeats, True)]
    return taken(offered, order)


def matched(offered: Arrays, held: Arrays) -> Matched:
    """`offered` is from `winners`. If the old rows have "latest" too, they may win."""
    passes, nowhere = offered["passes"], np.full(len(offered["ids"]), -1)
    if not held:
        return Matched(
            taken(offered, passes) | {"origins": nowhere[passes]},
            nowhere[passes],
            nowhere[:0],
            int((~passes).sum()),
        )
    order = held["ids"].argsort()
    places = order[held["ids"][order].searchsorted(offered["ids"]).clip(max=len(order) - 1)]
    old = taken(held, places)
    found = old["ids"] == offered["ids"]
    wins = ~found | (offered["latest"] >= old["latest"]) if "latest" in old else np.ones_like(found)
    equal = (old["hashes"] == offered["hashes"]) & (old["hashes"] != UNKNOWN)
    same, chosen = found & (equal | (old["at"] == offered["at"])), wins & passes
    origins = np.where(same, old["rows"], -1)
    selected = {"ids": offered["ids"], "at": offered["at"], "origins": origins}
    replaced = np.where(found, old["rows"], -1)[chosen]
    return Matched(
        taken(selected, chosen), replaced, old["rows"][found & wins], int((~found & ~passes).sum())
    )


def dealt(parts: Host, others: Host, count: int, turn: int) -> Host:
    """Rows whose part is -1 go to the smallest parts. `others` are those of more rows."""
    free = np.flatnonzero(parts < 0)
    sizes = np.bincount(np.append(parts[parts >= 0], others), minlength=count)
    room = np.maximum(0, ceil_div(int(sizes.sum()) + len(free), count) - sizes)
    places = np.repeat(np.arange(count), room)
    order = np.lexsort(((places - turn) % count, sizes[places] + ranks_within(room)))
    parts[free] = places[order[: len(free)]]
    return parts
