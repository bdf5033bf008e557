"""The entries of an edited index's inverted lists that stay, as one more run for the merge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels.arrays import Host
from ..storage.columns import LIST_IDS
from ..storage.ids import Ids
from ..storage.lists import Lists
from .edit import Edit


class KeptRun:
    """Of a range of lists, which it numbers from 0. Its codes are read only when asked for."""

    def __init__(self, edit: Edit, first_list: int, stop_list: int) -> None:
        self._old, self._lists = edit.old, Lists.stored(edit.old.arrays)
        offsets = self._lists.offsets[first_list : stop_list + 1]
        start, stop = int(offsets[0]), int(offsets[-1])
        found = self._lists.read(["list_rows"], start, stop) if start < stop else {}
        rows = edit.moves().destinations[found.get("list_rows", offsets[:0, None])]
        self._places = start + np.flatnonzero(rows >= 0)
        self._rows, self._offsets = rows[self._places - start], self._places.searchsorted(offsets)

    def __len__(self) -> int:
        return len(self._places)

    def offsets(self, first: int, stop: int) -> Host:
        return self._offsets[first : stop + 1]

    def read(self, names: Sequence[str], start: int, stop: int) -> dict[str, Host]:
        """If the old index had no ids, its rows' positions become their ids."""
        places, numbers = self._places[start:stop], LIST_IDS not in self._old.arrays
        stored = ["list_codes", *["list_rows" if numbers else LIST_IDS] * (LIST_IDS in names)]
        found = self._lists.read(stored, int(places[0]), int(places[-1]) + 1)
        found = {name: values.take(places - places[0], axis=0) for name, values in found.items()}
        if "list_rows" in found:
            found[LIST_IDS] = Ids(self._old).positions(found["list_rows"])
        return found | {"list_rows": self._rows[start:stop]}
