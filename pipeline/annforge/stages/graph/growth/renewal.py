"""The stages that edit a stored graph. Each old row goes to one shard, and each new row to a few.

A shard sends only what `Mending` adds, and the merge joins that to the old lists. The pinned trees
are made anew, so every row stays reachable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ....kernels import active_kernels
from ....kernels.arrays import Array, Host
from ....kernels.packed_edges import Edges
from ....runtime.plan import Plan, Stage
from ....storage.blocks import Blocks
from ....storage.messages import Inbox
from ....storage.stage_cache import prepared
from ...edit import Edit
from ..shard import Method
from ..sharding.fresh import FreshBuild, Model, ShardRows
from ..sharding.messages import NodeEdges
from ..sharding.partition import MOST_REPLICAS, Partition
from ..sharding.pipeline import Degrees, Footprint, Replicas, ShardEdges, read_points, row_messages
from ..sharding.subgraph import free_slots
from .attach import stored_tiers
from .mend import Mending

_HEIRS = 16  # of a removed node's neighbours
_NEW = np.iinfo(np.int32).min  # fills the list of a new row
_CACHED_ROWS = 2**12


@dataclass(frozen=True)
class Renewal(FreshBuild):
    """A row's `extra` is its old list, with the numbers of `Moves.destinations`."""

    edit: Edit
    new_rows_method: Method
    fill: bool
    key_type: ClassVar[Any] = np.uint32
    always_merges: ClassVar[bool] = True

    def plan(self, store_vectors: bool = True) -> Plan:
        block = self.edit.old.manifest.block_rows * 4 * self.config.degree
        peak = self.edit.moves_bytes + 2 * block + 12 * _HEIRS * self._old_spans.size
        finding = Stage.on_host("read removed rows", self._save_heirs, len(self._old_spans), peak)
        return [*[finding] * bool(self.edit.removed), *super().plan(store_vectors)]

    def assign(self, start: int, stop: int) -> Iterator[Replicas]:
        """An old row goes only to its primary shard."""
        kernels, partition = active_kernels(), self.job.load(Partition)
        points, norms = read_points(kernels, self.job, self.job.load(Model).quantizer, start, stop)
        xp, graph = kernels.xp, self._old_lists(start, stop)
        shards = partition.primary_shards(kernels, points)
        places = min(partition.centroids.size, MOST_REPLICAS)
        shards = xp.concatenate([shards, xp.full((len(shards), places - 1), -1, np.int32)], axis=1)
        if len(new := xp.flatnonzero(graph[:, 0] == _NEW).astype(np.int32)):
            shards[new] = partition.shards(kernels, kernels.take(points, new))
        columns = {"ids": xp.arange(start, stop, dtype=np.int32), "points": points.values}
        columns |= {"shards": shards.astype(self._shard_type), "extra": graph}
        columns |= {} if norms is None else {"norms": norms}
        yield Replicas("rows", row_messages(kernels, columns, shards, self.shards))

    def receive(self, shard: int, *inboxes: Inbox) -> Iterable[Callable[[], ShardRows]]:
        return super().receive(shard, *inboxes) if inboxes else [self.read_all]

    def read_all(self) -> ShardRows:
        return super().read_all()._replace(extra=self._old_lists(0, self.job.rows))

    def build_subgraph(self, rows: ShardRows, rng: np.random.Generator) -> ShardEdges:
        """A shard that is mostly new is built whole."""
        kernels, model, job = active_kernels(), self.job.load(Model), self.job
        assert rows.extra is not None
        xp, is_new = kernels.xp, rows.extra[:, 0] == _NEW
        if 2 * int(is_new.sum()) >= len(is_new):
            return super().build_subgraph(rows, rng)
        shard = Mending(kernels, rows, is_new, job.dim, model.quantizer.scale, job.rows)
        heirs = prepared("heirs", self._heirs) if self.edit.removed else xp.empty((0, 1), np.int32)
        parts = shard.edges(heirs, self.config, self.new_rows_method, self.fill, rng)
        room = free_slots(
            kernels, shard.ids, model.pinned_later, self.config.degree, xp.zeros(1, np.int32)
        )
        parts.append(shard.tree(room, rng))
        return ShardEdges([self._by_span(xp, each) for each in parts], int(shard.ids[0]))

    def merge(self, start: int, stop: int, incoming: Iterable[NodeEdges], roots: Host) -> Degrees:
        kernels, degree = active_kernels(), self.config.degree
        graph, tiers = self._old_lists(start, stop), kernels.put(stored_tiers(degree))
        lists, incoming = kernels.empty_lists(len(graph), degree), list(incoming)
        for ids, edges in incoming:
            graph[ids[ids == edges.ids[:, 0]] - start] = -1
        for first, last in Blocks(len(graph), _CACHED_ROWS):
            edges = Edges.of_slots(kernels.xp, graph[first:last], tiers)
            lists[first:last, :degree] = edges.sorted(kernels.xp)
        for ids, edges in incoming:
            kernels.add_edges(lists, ids - np.int32(start), edges, start)
        return self.store(start, lists, roots)

    @property
    def spans(self) -> Blocks:
        return self.job.spans if self.shards == 1 else super().spans

    def _by_span(self, xp: Any, part: NodeEdges) -> NodeEdges:
        spans = (part.ids // self.spans.size).astype(np.min_scalar_type(len(self.spans)))
        order = xp.argsort(spans, kind="stable")
        return NodeEdges(part.ids[order], part.edges[order])

    def footprint(self, point: int) -> Footprint:
        fresh, degree, sizes = super().footprint(point), self.config.degree, self.sizes
        rows, new = sizes.capacity / sizes.replicas, self.edit.new_rows.rows
        tables = self.edit.moves_bytes + 4 * self.job.rows + 8 * _HEIRS * self.edit.removed
        linking = min(new, 2 * new * sizes.capacity / self.job.rows) * (2048 + 160 * degree)
        pruning = min(1, new * degree / self.job.rows) * (20 if self.fill else 8) * degree
        renewing = round(
            rows * (2 * point + 4 * degree * min(self.shards, 2) + 280 + pruning) + linking
        )
        return fresh._replace(
            assign=fresh.assign + self.spans.size * 12 * degree + self.edit.moves_bytes,
            subgraph=max(fresh.subgraph, renewing) + tables,
            merge=fresh.merge + self.spans.size * 16 * degree + self.edit.moves_bytes,
            replicas=round((self.job.rows + new * sizes.replicas) * (point + 4 * degree + 16)),
            edges=14 * self.job.rows + (8 * new + self.edit.removed) * 14 * degree,
        )

    @property
    def _old_spans(self) -> Blocks:
        return self.edit.old.manifest.blocks.pass_spans

    def _read_old(self, start: int, stop: int) -> Host:
        return self.edit.old.arrays.read("graph", start, stop).view(np.int32)

    def _old_lists(self, start: int, stop: int) -> Array:
        kernels, degree = active_kernels(), self.config.degree
        table = prepared("destinations", lambda: kernels.put(self.edit.moves().destinations))
        out = kernels.xp.empty((stop - start, degree), np.int32)
        for first, last in self.job.blocks.cover(start, stop):
            lists = self.edit.woven(self._read_old, partial(_new_lists, degree), first, last)
            lists[new := np.flatnonzero(lists[:, 0] == _NEW)] = -1
            out[first - start : last - start] = kernels.look_up(table, kernels.put(lists))
            out[kernels.put(new + (first - start))] = _NEW
        return out

    def _save_heirs(self, span: int) -> None:
        destinations, found = self.edit.moves().destinations, []
        for start, stop in self.edit.old.manifest.blocks.cover(*self._old_spans[span]):
            if len(removed := np.flatnonzero(destinations[start:stop] < 0)):
                found.append(destinations[self._read_old(start, stop)[removed, :_HEIRS]])
        heirs = np.concatenate([np.empty((0, min(_HEIRS, self.config.degree)), np.int32), *found])
        self.job.scratch.save(f"heirs-{span}", heirs=np.maximum(heirs, -1))

    def _heirs(self) -> Array:
        """For each removed node in turn, its first neighbours that stay; -1 fills the rest."""
        saved = self.job.scratch.load_joined("heirs", range(len(self._old_spans)))
        return active_kernels().put(saved["heirs"])


def _new_lists(degree: int, start: int, stop: int) -> Host:
    return np.full((stop - start, degree), _NEW, np.int32)
