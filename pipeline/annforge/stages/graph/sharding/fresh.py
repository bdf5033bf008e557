"""A sharded build from nothing: what it learns from the sample, and where it sends each row."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....kernels import Kernels, active_kernels
from ....kernels.arrays import Array, Host, QuantizedVectors, ScalarQuantizer
from ....kernels.packed_edges import Edges
from ....kernels.scales import magnification
from ....storage.scratch import Arrays
from ....storage.sources import open_source
from ...job import Job
from ...nearest import nearest_of_all
from ...outliers import InlierBox
from ...precision import quantizer_arrays, quantizer_from
from ..repair.inner_product import LONGEST_ROWS, SHORTEST_ROWS
from ..shard import GLOBAL_SAMPLE_ROWS, Shard
from .navigation import ROWS_PER_NAVIGATION_NODE, Tree, navigation_tree
from .partition import Partition, replication_factor
from .pipeline import (
    Footprint,
    Replicas,
    ShardedBuild,
    ShardEdges,
    Statistics,
    Summary,
    TrainingSample,
    read_points,
)


class Model(NamedTuple):
    """What training gives, beside the partition."""

    quantizer: ScalarQuantizer
    entry: int
    navigation: Tree
    global_sample: Host  # ids
    usual_norms: Host  # under inner product, every shard gets the rows outside this range
    magnification: float  # of the rows, for float32 to hold their costs

    @classmethod
    def load(cls, job: Job) -> Model:
        saved = job.scratch.load("model")
        return cls(
            quantizer_from(saved),
            int(saved["entry"]),
            Tree(saved["sources"], saved["targets"]),
            saved["global_sample"],
            saved["usual_norms"],
            float(saved["magnification"]),
        )

    def in_global_sample(self, start: int, stop: int) -> Host:
        mask, ids = np.zeros(stop - start, bool), self.global_sample
        mask[ids[(ids >= start) & (ids < stop)] - start] = True
        return mask


class ShardRows(NamedTuple):
    ids: Host
    shard: Shard
    vectors: Host | None  # if the build asks for them


class FreshBuild(ShardedBuild[ShardRows, Summary]):
    @abstractmethod
    def store(self, start: int, lists: Edges, roots: Host) -> Summary:
        """Writes the final lists of the nodes from `start` on."""

    @property
    def vector_bytes(self) -> int:
        """Of a row, for a build whose shards need the vectors as well as the points."""
        return 0

    def train(self, sample: TrainingSample) -> Statistics:
        kernels, job, config = active_kernels(), self.job, self.config
        ids, rows, vectors, quantizer, points = sample
        inliers, inner_product = InlierBox.of(kernels, vectors), job.metric == "ip"
        mean = inliers.mean(kernels, vectors).reshape(1, -1)
        radius = (
            InlierBox.of(kernels, kernels.put(rows)).radius if inner_product else inliers.radius
        )
        centre = kernels.scalar_quantize(mean, quantizer)
        entry = int(nearest_of_all(kernels, centre, points, 1)[0, 0])
        nodes = min(len(ids), max(job.rows // ROWS_PER_NAVIGATION_NODE, ROWS_PER_NAVIGATION_NODE))
        navigation = navigation_tree(kernels, points, entry, nodes, max(config.degree, 8))
        leaders = points._replace(
            values=points.values[: config.leader_count(job.rows, self.shards)]
        )
        Partition.train(kernels, job, points, leaders, self.shards, config.fanout).save(
            kernels, job
        )
        job.scratch.save(
            "model",
            **quantizer_arrays(quantizer),
            entry=ids[entry],
            sources=ids[navigation.sources],
            targets=ids[navigation.targets],
            global_sample=ids[: min(GLOBAL_SAMPLE_ROWS, job.shard_rows // 2)],
            usual_norms=_usual_norms(kernels, job, rows, mean) if inner_product else [0, np.inf],
            magnification=magnification(radius),
        )
        return {"entry": int(ids[entry]), "precision": "int8" if quantizer.quantized else "float32"}

    def assign(self, start: int, stop: int) -> Iterator[Replicas]:
        """Every shard also gets the global sample and, under inner product, the unusual norms."""
        kernels, job, model = active_kernels(), self.job, Model.load(self.job)
        points, norms = read_points(kernels, job, model.quantizer, start, stop)
        partition, replicas = Partition.load(kernels, job), replication_factor(self.shards)
        shards, labels = partition.assign(kernels, points, self.config.fanout, replicas)
        rows = kernels.xp.arange(points.size, dtype=np.int32)
        groups = kernels.group_by_label(rows, shards, self.shards)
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

    def receive(self, shard: int) -> Iterable[ShardRows]:
        kernels, scale = active_kernels(), Model.load(self.job).quantizer.scale

        def on_device(saved: Arrays) -> ShardRows:
            ids, vectors = saved.pop("ids"), saved.pop("vectors", None)
            columns = {name: kernels.put(saved.pop(name)) for name in list(saved)}
            points = QuantizedVectors(columns.pop("points"), self.job.dim)
            return ShardRows(
                ids, Shard(points, scale, columns.pop("norms", None), **columns), vectors
            )

        return map(on_device, self.row_shuffle("rows").read(shard, self.capacity))

    def read_all(self) -> ShardRows:
        kernels, job, model, vectors = active_kernels(), self.job, Model.load(self.job), None
        if self.vector_bytes:
            job = replace(job, source=open_source(vectors := job.source.read(0, job.rows)))
        points, norms = read_points(kernels, job, model.quantizer, 0, job.rows)
        leaders = Partition.load(kernels, job).leaders
        labels = nearest_of_all(kernels, points, leaders, self.config.fanout)
        masks = kernels.xp.ones(job.rows, bool), kernels.put(model.in_global_sample(0, job.rows))
        shard = Shard(points, model.quantizer.scale, norms, labels, *masks)
        return ShardRows(np.arange(job.rows, dtype=np.int32), shard, vectors)

    def merge(self, start: int, stop: int, incoming: Iterable[ShardEdges], roots: Host) -> Summary:
        """Each node keeps its best edges from all its shards."""
        kernels = active_kernels()
        lists = kernels.empty_lists(stop - start, self.config.degree)
        for ids, edges, _ in incoming:
            kernels.add_edges(lists, kernels.put(ids - np.int32(start)), edges, start)
            del edges  # or they would be held while the last batch is stored
        return self.store(start, lists, roots)

    def store_only_shard(self, subgraph: ShardEdges, roots: Host) -> Summary:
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


def _added_to_all(rows: Host, sizes: Host, everywhere: Host) -> tuple[Host, Host]:
    """Each shard's rising rows, and their count, with those of the mask added."""
    shards, more = np.split(rows, np.cumsum(sizes)[:-1]), np.flatnonzero(everywhere)
    shards = [np.sort(np.append(own, more), kind="stable") for own in shards]  # which only merges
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
