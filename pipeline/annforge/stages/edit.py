"""An index's next rows, in terms of those that it has: which stay, and which are new."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..kernels.arrays import Host, put_rows
from ..storage.blocks import Blocks, gathered
from ..storage.index import StoredIndex
from ..storage.sources import Computed, Source
from ..storage.stage_cache import prepared
from .job import Job

Read: TypeAlias = Callable[[int, int], Host]
_ROWS_AT_A_TIME = 2**20


class Moves(NamedTuple):
    # For each old row: its next number, or -2 - n if it is the nth to be removed. One more entry
    # holds -1, so that an empty slot of a graph stays empty.
    destinations: Host
    arrivals: Host  # the number that each new row gets


@dataclass(frozen=True)
class Edit:
    """A row whose vector has changed is removed, and comes again as a new one."""

    old: StoredIndex
    origins: Source  # for each row: its old number, or -1 - n if it is the nth new row
    new_rows: Source
    new_ids: Source

    @property
    def rows(self) -> int:
        return self.origins.rows

    @property
    def removed(self) -> int:
        return self.old.manifest.rows - (self.rows - self.new_rows.rows)

    @property
    def moves_bytes(self) -> int:
        return self._row_type.itemsize * (self.old.manifest.rows + self.new_rows.rows) + 2**25

    def moves(self) -> Moves:
        """Each process holds them once, for as long as a stage runs."""
        return prepared("moves", self._moves)

    def woven(self, old: Read, new: Read, start: int, stop: int) -> Host:
        """A range of a column, from that column of the old rows and of the new ones."""
        origins = self.origins.read(start, stop)[:, 0]
        stay, come = np.flatnonzero(origins >= 0), np.flatnonzero(origins < 0)
        found = [gathered(old, self.old.manifest.blocks, origins[stay])] if len(stay) else []
        found += [new(-1 - int(origins[come[0]]), -int(origins[come[-1]]))] if len(come) else []
        if len(found) == 1:
            return found[0]
        out = np.empty((stop - start, found[0].shape[1]), found[0].dtype)
        for places, values in zip((stay, come), found, strict=True):
            put_rows(out, places, values)
        return out

    def all_rows(self, old_vectors: Source) -> Source:
        read, shape = (
            partial(self.woven, old_vectors.read, self.new_rows.read),
            (self.rows, old_vectors.dim),
        )
        return Computed(read, old_vectors.name, shape, old_vectors.dtype, old_vectors.place)

    def extending(self, job: Job) -> Job:
        """A job that adds only the new rows to the old index."""
        arrays = replace(job.arrays, blocks=Blocks(self.new_rows.rows, job.blocks.size))
        return replace(job, source=self.new_rows, arrays=arrays, base=self.old, hashes=False)

    @property
    def _row_type(self) -> np.dtype[np.signedinteger]:
        return np.dtype(
            np.int32 if max(self.rows, self.old.manifest.rows) < 2**31 - 1 else np.int64
        )

    def _moves(self) -> Moves:
        destinations, arrivals = np.full(self.old.manifest.rows + 1, -1, self._row_type), []
        for start, stop in Blocks(self.rows, _ROWS_AT_A_TIME):
            origins, rows = (
                self.origins.read(start, stop)[:, 0],
                np.arange(start, stop, dtype=self._row_type),
            )
            destinations[np.maximum(origins, -1)] = rows
            arrivals.append(rows[origins < 0])
        removed = np.flatnonzero(destinations[:-1] < 0)
        destinations[removed], destinations[-1] = -2 - np.arange(len(removed)), -1
        return Moves(destinations, np.concatenate(arrivals))
