"""A sharded build from nothing, stage by stage: train, assign, build each subgraph, merge, store.

Every row is reachable by construction. Each shard pins a spanning tree over its primary rows, the
trees' roots are pinned below the entry point, and the merge never drops a pinned edge.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....kernels import Kernels, active_kernels
from ....kernels.arrays import KEEP_SELF_LOOPS, Array, Host, QuantizedVectors, ScalarQuantizer
from ....kernels.packed_edges import Edges
from ....kernels.scales import magnification
from ....storage.messages import Inbox
from ....storage.scratch import Arrays
from ....storage.sources import open_source
from ...job import Job
from ...nearest import nearest_of_all, rows_by_label
from ...outliers import InlierBox
from ..repair.duplicates import Duplicates, find_duplicates
from ..repair.inner_product import LONGEST_ROWS, SHORTEST_ROWS
from ..repair.reachability import pin
from ..shard import GLOBAL_SAMPLE_ROWS, GraphConfig, Shard, ShardContext, TreeLimits
from .navigation import ROWS_PER_NAVIGATION_NODE, Tree, navigation_tree, root_tree
from .partition import Partition, replication_factor
from .pipeline import (
    Degrees,
    Footprint,
    Replicas,
    ShardedBuild,
    ShardEdges,
    Statistics,
    TrainingSample,
    read_points,
)

_ROOT_SLOTS = 2  # a shard's root keeps these for its children among the other roots


class Model(NamedTuple):
    """What training gives, beside the partition."""

    quantizer: ScalarQuantizer
    entry: int
    navigation: Tree
    global_sample: Host  # ids
    usual_norms: Host  # under inner product, every shard gets the rows outside this range
    magnification: float  # of the rows, for float32 to hold their costs

    def in_global_sample(self, start: int, stop: int) -> Host:
        mask, ids = np.zeros(stop - start, bool), self.global_sample
        mask[ids[(ids >= start) & (ids < stop)] - start] = True
        return mask


class ShardRows(NamedTuple):
    ids: Host
    shard: Shard
    vectors: Host | None  # if the build asks for them


class FreshBuild(ShardedBuild[ShardRows]):
    """Stores the columns `graph` and `pinned`, for a search from the entry point."""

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
        leaders = points.values[: config.leader_count(job.rows, self.shards)]
        leaders = QuantizedVectors(leaders, job.dim)
        job.save(Partition.train(kernels, job, points, leaders, self.shards, config.fanout))
        model = Model(
            quantizer,
            int(ids[entry]),
            Tree(ids[navigation.sources], ids[navigation.targets]),
            ids[: min(GLOBAL_SAMPLE_ROWS, job.shard_rows // 2)],
            _usual_norms(kernels, job, rows, mean) if inner_product else np.array([0, np.inf]),
            magnification(box.radius),
        )
        job.save(model)
        return {"entry": model.entry, "precision": "int8" if quantizer.quantized else "float32"}

    def assign(self, start: int, stop: int) -> Iterator[Replicas]:
        """Every shard also gets the global sample and, under inner product, the unusual norms."""
        kernels, job, model = active_kernels(), self.job, self.job.load(Model)
        points, norms = read_points(kernels, job, model.quantizer, start, stop)
        partition, replicas = job.load(Partition), replication_factor(self.shards)
        shards, labels = partition.assign(kernels, points, self.config.fanout, replicas)
        groups = rows_by_label(kernels, shards, self.shards)
        everywhere = sampled = model.in_global_sample(start, stop)
        if norms is not None:
            shortest, longest = model.usual_norms.tolist()
            everywhere = sampled | kernels.get((norms < shortest) | (norms > longest))
        rows, sizes = _added_to_all(kernels.get(groups.members), groups.sizes, everywhere)
        shard = np.repeat(np.arange(self.shards, dtype=np.int32), sizes)
        labels, shard_of = kernels.get(labels).take(rows, axis=0), kernels.get(partition.shard_of)
        columns = {
            "ids": (start + rows).astype(np.int32),
            "points": kernels.get(points.values).take(rows, axis=0),
            "labels": np.where(shard_of.take(labels) == shard[:, None], labels, -1),
            "primary": kernels.get(shards)[rows, 0] == shard,
            "in_global_sample": sampled[rows],
        }
        if norms is not None:
            columns["norms"] = kernels.get(norms)[rows]
        if self.vector_bytes:
            columns["vectors"] = job.source.read(start, stop)[rows]
        yield Replicas("rows", sizes, columns)

    def receive(self, *inboxes: Inbox) -> Iterable[ShardRows]:
        kernels, scale = active_kernels(), self.job.load(Model).quantizer.scale

        def on_device(saved: Arrays) -> ShardRows:
            ids, vectors = saved.pop("ids"), saved.pop("vectors", None)
            columns = {name: kernels.put(saved.pop(name)) for name in list(saved)}
            points = QuantizedVectors(columns.pop("points"), self.job.dim)
            shard = Shard(points, scale, columns.pop("norms", None), **columns)
            return ShardRows(ids, shard, vectors)

        return map(on_device, inboxes[0].batches(self.capacity))

    def read_all(self) -> ShardRows:
        kernels, job, model, vectors = active_kernels(), self.job, self.job.load(Model), None
        if self.vector_bytes:
            job = replace(job, source=open_source(vectors := job.source.read(0, job.rows)))
        points, norms = read_points(kernels, job, model.quantizer, 0, job.rows)
        leaders = job.load(Partition).leaders
        labels = nearest_of_all(kernels, points, leaders, self.config.fanout)
        masks = kernels.xp.ones(job.rows, bool), kernels.put(model.in_global_sample(0, job.rows))
        shard = Shard(points, model.quantizer.scale, norms, labels, *masks)
        return ShardRows(np.arange(job.rows, dtype=np.int32), shard, vectors)

    def build_subgraph(self, rows: ShardRows, rng: np.random.Generator) -> ShardEdges:
        kernels, model = active_kernels(), self.job.load(Model)
        ids, later = kernels.put(rows.ids), np.append(model.navigation.sources, model.entry)
        edges, root = reachable_subgraph(kernels, rows.shard, ids, later, self.config, rng)
        return ShardEdges(rows.ids, edges, root)

    def merge(self, start: int, stop: int, incoming: Iterable[ShardEdges], roots: Host) -> Degrees:
        """Each node keeps its best edges from all its shards."""
        kernels = active_kernels()
        lists = kernels.empty_lists(stop - start, self.config.degree)
        for ids, edges, _ in incoming:
            kernels.add_edges(lists, kernels.put(ids - np.int32(start)), edges, start)
            del edges  # or they would be held while the last batch is stored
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
            return write_graph(self.job, first, *as_stored(kernels, block))

        return Degrees.total(write(*block) for block in self.job.blocks.cover(start, stop))

    def store_only_shard(self, subgraph: ShardEdges, roots: Host) -> Degrees:
        return self.store(0, subgraph.edges, roots)

    def shard_statistics(self, rows_per_shard: list[int]) -> Statistics:
        total, largest = sum(rows_per_shard), max(rows_per_shard)
        return {"shards": self.shards, "rows_in_shards": total, "largest_shard": largest}

    def footprint(self, point: int) -> Footprint:
        job, config, replicas = self.job, self.config, replication_factor(self.shards)
        replica = point + self.vector_bytes + 4 * config.fanout
        held = config.bytes_per_row(point, job.metric == "ip") + self.vector_bytes
        sent = job.rows * min(self.shards, replicas)
        return Footprint(
            assign=self.spans.size * ((replicas + 1) * replica + 64 * config.fanout),
            subgraph=self.capacity * held,
            merge=self.spans.size * (config.degree + 7) * 24,
            replicas=sent * replica,
            edges=sent * 8 * (config.degree + 1),
        )


def reachable_subgraph(
    kernels: Kernels,
    shard: Shard,
    ids: Array,
    pinned_later: Host,
    config: GraphConfig,
    rng: np.random.Generator,
) -> tuple[Edges, int | None]:
    """Lists for the shard's rows, and the id from which all its primary rows are reached.

    `pinned_later` has an entry for each edge that `store` will pin: the id of the row that it
    leaves from, which keeps a slot free for it.
    """
    duplicates = find_duplicates(kernels, shard.points, shard.working_order(kernels), rng)
    xp, rows = kernels.xp, duplicates.distinct
    distinct = shard.take(kernels, rows)
    tree = _tree_limits(kernels, distinct.primary, duplicates, ids, pinned_later, config.degree)
    lists, parents = config.method.build(ShardContext(kernels, distinct, config, rng, tree))
    lists = kernels.renumber(lists, duplicates.stand_ins, ids[rows])
    if tree is None or parents is None:
        return lists, None
    in_tree, chained = parents >= 0, shard.primary[duplicates.repeats]
    sources = xp.concatenate([rows[parents[in_tree]], duplicates.previous[chained]])
    targets = xp.concatenate([rows[in_tree], duplicates.repeats[chained]])
    pin(kernels, lists, sources, ids[targets], KEEP_SELF_LOOPS)
    return lists, int(ids[rows[tree.root]])


def _tree_limits(
    kernels: Kernels, primary: Array, duplicates: Duplicates, ids: Array, later: Host, degree: int
) -> TreeLimits | None:
    if not primary.any():
        return None
    xp, root, sources = kernels.xp, int(primary.argmax()), kernels.put(np.sort(later))
    room = degree - (xp.searchsorted(sources, ids, side="right") - xp.searchsorted(sources, ids))
    room[duplicates.previous] -= 1
    room[duplicates.distinct[root : root + 1]] -= _ROOT_SLOTS
    return TreeLimits(root, room[duplicates.distinct])


def as_stored(kernels: Kernels, lists: Edges) -> tuple[Host, Host]:
    """Neighbours, and counts of pinned edges. Those come first, and an extend must keep them."""
    pinned = lists.is_pinned().sum(axis=1, keepdims=True).astype(np.uint16)
    return kernels.get(kernels.xp.ascontiguousarray(lists.ids)), kernels.get(pinned)


def write_graph(job: Job, start: int, neighbours: Host, pinned: Host) -> Degrees:
    job.arrays.write("graph", start, neighbours.view(np.uint32))
    job.arrays.write("pinned", start, pinned)
    return Degrees.of(neighbours)


def _added_to_all(rows: Host, sizes: Host, everywhere: Host) -> tuple[Host, Host]:
    """Adds the masked rows to every shard. Returns the shards' sorted rows, and their sizes."""
    shards, more = np.split(rows, np.cumsum(sizes)[:-1]), np.flatnonzero(everywhere)
    shards = [np.sort(np.append(own, more), kind="stable") for own in shards]  # a linear merge
    shards = [own[np.diff(own, prepend=-1) > 0] for own in shards]
    return np.concatenate(shards), np.array([len(own) for own in shards])


def _usual_norms(kernels: Kernels, job: Job, rows: Host, mean_direction: Array) -> Host:
    """The longest rows are always unusual, and the shortest only if the rows lie in a cone."""
    squares = np.sort(kernels.get(kernels.squared_norms(kernels.put(rows))))
    shorter, longer = (
        min(count, job.shard_rows // 2) * len(rows) // job.rows
        for count in (SHORTEST_ROWS // 2, LONGEST_ROWS)
    )
    in_a_cone = np.linalg.norm(kernels.get(mean_direction)) > 0.5
    return np.sqrt([squares[shorter] * in_a_cone, squares[-1 - longer]])
