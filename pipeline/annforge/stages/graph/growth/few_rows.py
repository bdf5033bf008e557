"""Adds a few rows to a large graph. It is searched where it is stored, so no row is assigned."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ....kernels import active_kernels
from ....runtime.plan import Plan
from ....storage.blocks import Blocks
from ....storage.files import can_rename
from ....storage.index import StoredIndex
from ....storage.messages import Inbox
from ....storage.scattered_rows import read_overhead, read_rows
from ...metrics import as_compared
from ...precision import choose_quantizer
from ..beam_search import StoredGraph
from ..sharding.partition import as_euclidean
from ..sharding.pipeline import Footprint
from . import Growth
from .attach import GrowingShard

_MOST_ROWS, _SEARCH_BYTES = 256, 2**26
# Old rows for each new one. A search reads so many rows, or in object storage ranges around them.
_ON_A_DISK, _IN_A_BUCKET = 2_000, 200_000


def are_few(old: StoredIndex, rows: int) -> bool:
    """Under inner product, a search would not find the rows that are nearest by direction."""
    least = rows * (_ON_A_DISK if can_rename(old.path) else _IN_A_BUCKET)
    return rows <= _MOST_ROWS and old.manifest.rows >= least and old.manifest.metric != "ip"


@dataclass(frozen=True)
class FewRows(Growth):
    """Its one shard has the new rows, and the old ones that their searches end among."""

    index: StoredIndex
    always_merges: ClassVar[bool] = True

    @property
    def shards(self) -> int:
        return 1

    @property
    def spans(self) -> Blocks:
        return self.job.spans

    def plan(self, store_vectors: bool = True) -> Plan:
        return self._linking()

    def receive(self, shard: int, *inboxes: Inbox) -> Iterable[Callable[[], GrowingShard]]:
        return [self.read_all]

    def read_all(self) -> GrowingShard:
        kernels, job, first = active_kernels(), self.job, self._old_rows
        new, stored = (
            job.source.read(first, job.rows),
            StoredGraph(self.index, kernels, self._room, True),
        )
        queries = as_compared(kernels, new.astype(np.float32), job.metric)
        found = kernels.get(stored.search(queries, self._width, self._width, None, None).ids)
        near = np.unique(found[found >= 0])
        rows = kernels.put(np.concatenate([read_rows(self.old, "vectors", near), new]))
        vectors = as_euclidean(kernels, rows, job.metric)
        job.save(quantizer := choose_quantizer(kernels, vectors))
        points = kernels.get(kernels.scalar_quantize(vectors, quantizer).values)
        old = {"ids": near.astype(np.int32), "points": points[: len(near)]}
        old["graph"] = read_rows(self.old, "graph", near).view(np.int32)
        old["pinned"] = read_rows(self.old, "pinned", near)[:, 0]
        added = {"ids": np.arange(first, job.rows, dtype=np.int32), "points": points[len(near) :]}
        return self._gather(0, old, added | {"primary_shard": np.zeros(len(new), np.int32)})

    def footprint(self, point: int) -> Footprint:
        rows = (self.job.rows - self._old_rows) * (self._width + 1)
        linking = self._room + rows * (24 * self.job.dim + 32 * self.config.degree)
        return super().footprint(point)._replace(subgraph=linking, replicas=0)

    @property
    def _width(self) -> int:
        return max(96, 2 * self.config.degree)

    @property
    def _room(self) -> int:
        return _SEARCH_BYTES + max(read_overhead(self.old, name) for name in ("graph", "vectors"))
