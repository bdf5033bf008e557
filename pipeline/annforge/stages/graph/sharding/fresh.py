"""A sharded build from nothing, stage by stage: train, assign, build each subgraph, merge, store.

Every row is reachable by construction. Each shard pins a spanning tree over its primary rows, the
trees' roots are pinned below the entry point, and the merge never drops a pinned edge.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ....kernels import Kernels, active_kernels
from ....kernels.arrays import Array, Host, QuantizedVectors, ScalarQuantizer
from ....kernels.packed_edges import Edges
from ....kernels.scales import magnification
from ....storage.messages import Inbox
from ....storage.scratch import Arrays
from ....storage.sources import open_source
from ...job import Job
from ...nearest import ids_of, nearest_of_all
from ...outliers import InlierBox
from ..repair.inner_product import LONGEST_ROWS, SHORTEST_ROWS
from ..repair.reachability import pin
from ..shard import GraphConfig, Roles, Shard
from .messages import BYTES_PER_LIST, NodeEdges
from .navigation import ROWS_PER_NAVIGATION_NODE, Tree, navigation_tree, root_tree
from .partition import MOST_REPLICAS, Partition
from .pipeline import (
    Degrees,
    Footprint,
    Replicas,
    ShardedBuild,
    ShardEdges,
    Statistics,
    TrainingSample,
    read_points,
    row_messages,
)
from .subgraph import reachable_subgraph


class Model(NamedTuple):
    """What training gives, beside the partition."""

    quantizer: ScalarQuantizer
    entry: int
    navigation: Tree
    global_sample: Host  # ids
    usual_norms: Host  # under inner product, every shard gets the rows outside this range
    magnification: float  # of the rows, for float32 to hold their costs

    @property
    def pinned_later(self) -> Host:
        """The row that each edge leaves from, of those that the merge pins."""
        return np.append(self.navigation.sources, self.entry)

    def in_global_sample(self, kernels: Kernels, ids: Array) -> Array:
        """For rising ids."""
        xp, sampled = kernels.xp, kernels.put(self.global_sample.astype(np.int32))
        mask, places = xp.zeros(len(ids), bool), xp.searchsorted(ids, sampled)
        places = xp.minimum(places, len(ids) - 1)
        mask[places[ids[places] == sampled]] = True
        return mask


class ShardRows(NamedTuple):
    number: int  # of the shard
    ids: Array
    points: Array
    norms: Array | None = None
    shards: Array | None = None  # each row's, its primary first, if there are several
    vectors: Host | None = None  # if the build asks for them
    extra: Array | None = None  # whatever else it sends with each row


class FreshBuild(ShardedBuild[ShardRows]):
    """Stores the columns `graph` and `pinned`, for a search from the entry point."""

    key_type: ClassVar[Any] = np.uint16

    @property
    def shard_config(self) -> GraphConfig:
        if self.shards == 1:
            return self.config
        return self.config.in_shards(self.job.shard_rows, self.sizes.replicas)

    @property
    def vector_bytes(self) -> int:
        """Of a row, for a build whose shards need the vectors as well as the points."""
        return 0

    def train(self, sample: TrainingSample) -> Statistics:
        kernels, job, config = active_kernels(), self.job, self.config
        ids, rows, vectors, quantizer, points = sample
        inliers, inner_product = InlierBox.of(kernels, vectors), job.metric == "ip"
        mean = inliers.mean(kernels, vectors).reshape(1, -1)
        box = InlierBox.of(kernels, kernels.put(rows)) if inner_product else inliers
        centre = kernels.scalar_quantize(mean, quantizer)
        entry = int(nearest_of_all(kernels, centre, points, 1)[0, 0])
        nodes = min(len(ids), max(job.rows // ROWS_PER_NAVIGATION_NODE, ROWS_PER_NAVIGATION_NODE))
        navigation = navigation_tree(kernels, points, entry, nodes, max(config.degree, 8))
        if self.shards > 1:
            job.save(Partition.train(kernels, points, self.sizes))
        model = Model(
            quantizer,
            int(ids[entry]),
            Tree(ids[navigation.sources], ids[navigation.targets]),
            ids[: self.sizes.global_sample_rows],
            _usual_norms(kernels, job, rows, mean) if inner_product else np.array([0, np.inf]),
            magnification(box.radius),
        )
        job.save(model)
        return {"entry": model.entry, "precision": "int8" if quantizer.quantized else "float32"}

    def assign(self, start: int, stop: int) -> Iterator[Replicas]:
        """Every shard also gets the global sample and, under inner product, the unusual norms."""
        kernels, job, model = active_kernels(), self.job, self.job.load(Model)
        points, norms = read_points(kernels, job, model.quantizer, start, stop)
        xp, shards = kernels.xp, job.load(Partition).shards(kernels, points)
        ids = xp.arange(start, stop, dtype=np.int32)
        columns = {"ids": ids, "points": points.values, "shards": shards.astype(self._shard_type)}
        everywhere = model.in_global_sample(kernels, ids)
        if norms is not None:
            columns["norms"], (shortest, longest) = norms, model.usual_norms
            everywhere |= (norms < shortest) | (norms > longest)
        if self.vector_bytes:  # as bytes, which a device does not widen
            columns["vectors"] = kernels.put(job.source.read(start, stop).view(np.uint8))
        shared = xp.flatnonzero(everywhere).astype(np.int32)
        yield Replicas("rows", row_messages(kernels, columns, shards, self.shards, shared))

    def receive(self, shard: int, *inboxes: Inbox) -> Iterable[Callable[[], ShardRows]]:
        """Rows that are all primary elsewhere have nothing to gain from each other."""

        def on_device(saved: Arrays) -> ShardRows:
            vectors = (
                saved.pop("vectors").view(self.job.source.dtype) if self.vector_bytes else None
            )
            moved = {key: active_kernels().put(saved.pop(key)) for key in list(saved)}
            return ShardRows(shard, **moved, vectors=vectors)

        batches = inboxes[0].batches(self.sizes.capacity)
        return (partial(on_device, each) for each in batches if shard in each["shards"][:, 0])

    def read_all(self) -> ShardRows:
        kernels, job, model, vectors = active_kernels(), self.job, self.job.load(Model), None
        if self.vector_bytes:
            job = replace(job, source=open_source(vectors := job.source.read(0, job.rows)))
        points, norms = read_points(kernels, job, model.quantizer, 0, job.rows)
        ids = kernels.xp.arange(job.rows, dtype=np.int32)
        return ShardRows(0, ids, points.values, norms, None, vectors)

    def shard(self, rows: ShardRows, rng: np.random.Generator) -> Shard:
        kernels, model = active_kernels(), self.job.load(Model)
        if rows.shards is None:
            here = kernels.xp.ones((len(rows.ids), 1), bool)
        else:
            here = rows.shards == rows.number
        sampled = model.in_global_sample(kernels, rows.ids)
        roles = Roles(here[:, 0].copy(), here.any(axis=1), sampled)
        points, scale = QuantizedVectors(rows.points, self.job.dim), model.quantizer.scale
        return Shard.of(kernels, points, scale, rows.norms, self.shard_config, rng, roles)

    def build_subgraph(self, rows: ShardRows, rng: np.random.Generator) -> ShardEdges:
        kernels, model, shard = active_kernels(), self.job.load(Model), self.shard(rows, rng)
        later, config = model.pinned_later, self.shard_config
        return reachable_subgraph(kernels, shard, rows.ids, later, config, rng, rows.shards)

    def merge(self, start: int, stop: int, incoming: Iterable[NodeEdges], roots: Host) -> Degrees:
        """Each node keeps its best edges from all its shards."""
        kernels = active_kernels()
        lists = kernels.empty_lists(stop - start, self.config.degree)
        for ids, edges in incoming:
            kernels.add_edges(lists, ids - np.int32(start), edges, start)
        return self.store(start, lists, roots)

    def store(self, start: int, lists: Edges, roots: Host) -> Degrees:
        """Pins the edges that join the shards, and writes the nodes from `start` on."""
        kernels, model, stop = active_kernels(), self.job.load(Model), start + len(lists)
        for sources, targets in (model.navigation, root_tree(model.entry, roots)):
            here = (sources >= start) & (sources < stop)
            sources, targets = kernels.put(sources[here] - start), kernels.put(targets[here])
            pin(kernels, lists, sources, targets, start)

        def write(first: int, last: int) -> Degrees:
            block = lists[first - start : last - start, : self.config.degree]
            neighbours, pinned = as_stored(kernels, block)
            self.write(first, neighbours, pinned)
            return Degrees.of(neighbours)

        return Degrees.total(write(*block) for block in self.job.blocks.cover(start, stop))

    def write(self, start: int, neighbours: Host, pinned: Host) -> None:
        write_graph(self.job, start, neighbours, pinned)

    def store_only_shard(self, subgraph: ShardEdges, roots: Host) -> Degrees:
        return self.store(0, subgraph.parts[0].edges, roots)

    def shard_statistics(self, rows_per_shard: list[int]) -> Statistics:
        total, largest = sum(rows_per_shard), max(rows_per_shard)
        return {"shards": self.shards, "rows_in_shards": total, "largest_shard": largest}

    def footprint(self, point: int) -> Footprint:
        job, config, sizes = self.job, self.config, self.sizes
        places = min(MOST_REPLICAS, self.shards) * self._shard_type.itemsize
        replica = 4 + point + places + 8 * (job.metric == "ip") + self.vector_bytes
        held = config.bytes_per_row(point, job.metric == "ip") + self.vector_bytes
        edges = self.edges_sent * (4 + np.dtype(self.key_type).itemsize)
        return Footprint(
            assign=self.spans.size * (2 * replica + 20 * MOST_REPLICAS),
            subgraph=sizes.capacity * held,
            merge=self.spans.size * (config.degree + 7) * 16,
            replicas=round(
                replica * (job.rows * sizes.replicas + self.shards * sizes.global_sample_rows)
            ),
            edges=round(job.rows * (edges + BYTES_PER_LIST * (1 + sizes.replicas) / 2)),
            stored=self.stored_bytes,
        )

    @property
    def edges_sent(self) -> float:
        """For a row, by all its shards, usually."""
        return (0.9 + self.config.replica_edges * (self.sizes.replicas - 1)) * self.config.degree

    @property
    def stored_bytes(self) -> int:
        return 4 * self.config.degree + 2

    @property
    def _shard_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(-self.shards)


def as_stored(kernels: Kernels, lists: Edges) -> tuple[Host, Host]:
    """Neighbours, and counts of pinned edges. Those come first, and an extend must keep them."""
    pinned = lists.is_pinned().sum(axis=1, keepdims=True).astype(np.uint16)
    return kernels.get(ids_of(kernels, lists)), kernels.get(pinned)


def write_graph(job: Job, start: int, neighbours: Host, pinned: Host) -> None:
    job.arrays.write("graph", start, neighbours.view(np.uint32))
    job.arrays.write("pinned", start, pinned)


def _usual_norms(kernels: Kernels, job: Job, rows: Host, mean_direction: Array) -> Host:
    """The longest rows are always unusual, and the shortest only if the rows lie in a cone."""
    squares = np.sort(kernels.get(kernels.squared_norms(kernels.put(rows))))
    shorter, longer = (
        min(count, job.shard_rows // 2) * len(rows) // job.rows
        for count in (SHORTEST_ROWS // 2, LONGEST_ROWS)
    )
    in_a_cone = np.linalg.norm(kernels.get(mean_direction)) > 0.5
    return np.sqrt([squares[shorter] * in_a_cone, squares[-1 - longer]])
