"""Adds rows to a stored graph. Each old row goes to one shard, and each new row to a few.

An old row's list is never searched or pruned again. New edges take its free slots, and the best of
them its last quarter. Its pinned edges stay, so all that was reachable still is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....kernels import Kernels, active_kernels
from ....kernels.arrays import (
    KEEP_SELF_LOOPS,
    Array,
    Host,
    QuantizedVectors,
    ScalarQuantizer,
    ceil_div,
)
from ....kernels.packed_edges import Edges, Tier
from ....storage.arrays import Arrays
from ....storage.blocks import Blocks
from ....storage.messages import Inbox
from ..shard import Method
from ..sharding.fresh import as_stored, write_graph
from ..sharding.messages import NodeEdges
from ..sharding.partition import Partition
from ..sharding.pipeline import (
    Degrees,
    Footprint,
    Replicas,
    ShardedBuild,
    ShardEdges,
    Statistics,
    TrainingSample,
    read_points,
    row_messages,
    working_bytes,
)
from .attach import GrowingShard, attach, stored_tiers

_MOST_GROWTH = 0.25  # beyond this, a fresh build is about as quick, and better
_ROWS_AT_A_TIME = 2**13


def worth_growing(old_rows: int, rows: int) -> bool:
    return rows - old_rows <= _MOST_GROWTH * old_rows


@dataclass(frozen=True)
class Growth(ShardedBuild[GrowingShard]):
    """The job's source is all the rows, and the first of them are in the old graph."""

    old: Arrays
    new_rows_method: Method  # for a small graph of the new rows alone
    fill: bool  # new rows get as many edges as they can hold
    row_shuffles = "old", "new"

    @property
    def _old_rows(self) -> int:
        return self.old.blocks.rows

    def train(self, sample: TrainingSample) -> Statistics:
        """On old rows, so a new row's primary shard always has some."""
        kernels, old = active_kernels(), np.flatnonzero(sample.ids < self._old_rows)
        if self.shards > 1:
            points = kernels.take(sample.points, kernels.put(old.astype(np.int32)))
            self.job.save(Partition.train(kernels, points, self.sizes))
        self.job.save(sample.quantizer)
        return {}

    def assign(self, start: int, stop: int) -> Iterator[Replicas]:
        kernels, border = active_kernels(), int(np.clip(self._old_rows, start, stop))
        partition = self.job.load(Partition)
        for name, first, last in (("old", start, border), ("new", border, stop)):
            if first < last:
                columns = self._read(kernels, first, last)
                choose = partition.primary_shards if name == "old" else partition.shards
                shards = choose(kernels, QuantizedVectors(columns["points"], self.job.dim))
                columns["primary_shard"] = kernels.xp.ascontiguousarray(shards[:, 0])
                yield Replicas(name, row_messages(kernels, columns, shards, self.shards))

    def receive(self, shard: int, *inboxes: Inbox) -> Iterable[Callable[[], GrowingShard]]:
        """A shard that outgrows its memory has both its old and its new rows shared out."""
        old, new = inboxes
        if not (old.rows and new.rows):
            return []
        count = min(old.rows, ceil_div(old.rows + new.rows, self.sizes.capacity))
        new_rows = ceil_div(new.rows, count)
        old_rows = min(self.sizes.capacity, old.rows // ceil_div(new.rows, new_rows))
        batches = zip(old.batches(old_rows), new.batches(new_rows), strict=False)
        return (partial(self._gather, shard, *each) for each in batches)

    def read_all(self) -> GrowingShard:
        kernels, rows = active_kernels(), self.job.rows
        primary = kernels.xp.ones(rows - self._old_rows, bool)
        return self._shard(self._read(kernels, 0, rows) | {"primary": primary})

    def build_subgraph(self, rows: GrowingShard, rng: np.random.Generator) -> ShardEdges:
        kernels = active_kernels()
        if self.job.rows == self._old_rows:
            return ShardEdges([NodeEdges(kernels.xp.empty(0, np.int32), kernels.empty_lists(0, 1))])
        return ShardEdges(
            [attach(kernels, rows, self.config, self.new_rows_method, self.fill, rng)]
        )

    def merge(self, start: int, stop: int, incoming: Iterable[NodeEdges], roots: Host) -> Degrees:
        kernels, degree = active_kernels(), self.config.degree
        graph = np.full((stop - start, degree), -1, np.int32)
        pinned = np.zeros((stop - start, 1), np.uint16)
        if kept := max(0, min(stop, self._old_rows) - start):
            graph[:kept] = self.old.read("graph", start, start + kept).view(np.int32)
            pinned[:kept] = self.old.read("pinned", start, start + kept)
        if batches := [each for each in incoming if len(each.ids)]:
            nodes = kernels.xp.unique(kernels.xp.concatenate([each.ids for each in batches]))
            changed = kernels.get(nodes) - start
            lists = _as_edges(kernels, graph[changed], pinned[changed])
            for ids, edges in batches:
                places = kernels.xp.searchsorted(nodes, ids).astype(np.int32)
                kernels.add_edges(lists, places, edges, KEEP_SELF_LOOPS)
            graph[changed], pinned[changed] = as_stored(kernels, lists[:, :degree])
        write_graph(self.job, start, graph, pinned)
        return Degrees.of(graph)

    def footprint(self, point: int) -> Footprint:
        degree, span, new = self.config.degree, self.spans.size, self.job.rows - self._old_rows
        building = self.sizes.capacity * (2 * point + 8 * degree + 64)
        building += min(self.sizes.capacity, new) * (2048 + 160 * degree)
        merging = span * (degree + 7) * 40
        working = working_bytes(self.job.blocks.size, self.job.dim)
        return Footprint(
            assign=span * (3 * point + 8 * degree + 64 * self.config.fanout),
            subgraph=building if self.shards > 1 else max(building, merging - working),
            merge=merging,
            replicas=self.job.rows * (point + 4 * degree),
            edges=min(self.job.rows, new * degree) * 8 * (degree + 1),
            stored=4 * degree + 2,
        )

    def _read(self, kernels: Kernels, start: int, stop: int) -> dict[str, Array]:
        quantizer = self.job.load(ScalarQuantizer)
        points, norms = read_points(kernels, self.job, quantizer, start, stop)
        columns = {"ids": kernels.xp.arange(start, stop, dtype=np.int32), "points": points.values}
        if start < self._old_rows:
            stop = min(stop, self._old_rows)
            columns["graph"] = kernels.put(self.old.read("graph", start, stop).view(np.int32))
            columns["pinned"] = kernels.put(self.old.read("pinned", start, stop).reshape(-1))
        return columns if norms is None else {**columns, "norms": norms}

    def _gather(self, shard: int, old: dict[str, Host], new: dict[str, Host]) -> GrowingShard:
        """The old graph is renumbered, and loses its edges to other shards."""
        kernels, shared = active_kernels(), old.keys() & {"ids", "points", "norms"}
        saved = {key: np.concatenate([old.pop(key), new.pop(key)]) for key in shared}
        saved |= {key: old.pop(key) for key in ("graph", "pinned")}
        saved["primary"] = new["primary_shard"] == shard
        columns = {key: kernels.put(saved.pop(key)) for key in list(saved)}
        xp, graph = kernels.xp, columns["graph"]
        held = columns["ids"][: len(graph)]
        for start, stop in Blocks(len(graph), _ROWS_AT_A_TIME):
            places = xp.minimum(xp.searchsorted(held, graph[start:stop]), len(held) - 1)
            graph[start:stop] = xp.where(held[places] == graph[start:stop], places, -1)
        return self._shard(columns)

    def _shard(self, columns: dict[str, Array]) -> GrowingShard:
        points = QuantizedVectors(columns.pop("points"), self.job.dim)
        scale = self.job.load(ScalarQuantizer).scale
        return GrowingShard(points, scale, columns.pop("norms", None), **columns)


def _as_edges(kernels: Kernels, graph: Host, pinned: Host) -> Edges:
    slots, lists = np.arange(graph.shape[1]), kernels.empty_lists(*graph.shape)
    tiers = stored_tiers(len(slots))
    for start, stop in Blocks(len(graph), _ROWS_AT_A_TIME):
        block = kernels.put(np.where(slots < pinned[start:stop], np.uint8(Tier.PINNED), tiers))
        edges = Edges.of_slots(kernels.xp, kernels.put(graph[start:stop]), block)
        lists[start:stop, : len(slots)] = edges
    return lists
