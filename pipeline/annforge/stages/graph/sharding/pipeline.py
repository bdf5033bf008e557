"""The stages that every graph is built in: train partition, assign, build subgraph and merge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ....errors import PrecisionError
from ....kernels import Kernels, active_kernels
from ....kernels.arrays import (
    Array,
    Host,
    QuantizedVectors,
    ScalarQuantizer,
    padded_width,
    round_up,
)
from ....runtime.gpu_share import holding_gpu
from ....runtime.plan import Plan, Stage, from_summaries
from ....storage.blocks import Blocks
from ....storage.costs import writes
from ....storage.messages import Inbox
from ....storage.scratch import Arrays, loading, saving
from ....storage.shuffle import Shuffle
from ....storage.sources import Computed
from ...first_pass import first_pass, load_sample, loading_sample
from ...job import Job
from ...nearest import rows_by_label
from ...precision import TRIAL_ROWS, choose_quantizer
from ...shuffle import receiving, sending
from ...work import copying
from ..shard import GraphConfig
from .costs import assigning_cost, subgraphs_cost, training_cost
from .messages import NodeEdges, edge_messages, received_edges
from .navigation import ROWS_PER_NAVIGATION_NODE
from .partition import as_euclidean
from .sizes import IMBALANCE, ShardSizes

_TRIAL_VALUES = 2**23
_ENOUGH_SPANS, _LONGEST_SPAN = 256, 3  # in shards: such a merge needs less memory than a subgraph
_MODEL, _MERGING_PASSES = loading(2**17, 2), 8  # for estimates
_PURPOSE = "link"  # it seeds the subgraphs, so another word would change every graph

Rows = TypeVar("Rows")  # what one subgraph is built from
Statistics: TypeAlias = dict[str, Any]


class TrainingSample(NamedTuple):
    """It is shuffled, so its first rows are a sample too."""

    ids: Host
    rows: Host
    vectors: Array  # from `as_euclidean`
    quantizer: ScalarQuantizer
    points: QuantizedVectors


class Replicas(NamedTuple):
    """Rows on their way to their shards."""

    shuffle: str
    messages: Iterable[Arrays]  # one for each shard


class ShardEdges(NamedTuple):
    parts: list[NodeEdges]  # only one, if there is only one shard
    root: int | None = None  # the id from which the shard's primary rows are all reached


class Degrees(NamedTuple):
    """Of the nodes that a task stored."""

    nodes: int
    edges: int
    largest: int

    @classmethod
    def of(cls, neighbours: Array) -> Degrees:
        used = (neighbours >= 0).sum(axis=0, dtype=np.int32)
        return cls(len(neighbours), int(used.sum()), int((used > 0).sum()))

    @classmethod
    def total(cls, counts: Iterable[Degrees]) -> Degrees:
        nodes, edges, largest = zip(*counts, strict=True)
        return cls(sum(nodes), sum(edges), max(largest))


class Footprint(NamedTuple):
    """In bytes: the memory of a task of each stage, and the scratch of the two shuffles."""

    assign: int
    subgraph: int
    merge: int
    replicas: int
    edges: int
    stored: int  # for a row, by the merge


def working_bytes(block_rows: int, dim: int) -> int:
    """For a block on its way in, or else a batch of leaves or a round of repair."""
    return max(block_rows * dim * 16, 48 * 2**20)


def point_bytes(dim: int, dtype: Any, metric: str, quantized: bool = False) -> int:
    """Whether floats can be quantized is known only once they have been sampled."""
    small = quantized or (np.dtype(dtype).itemsize == 1 and metric == "l2")
    return padded_width(dim * (1 if small else 4), np.int8)


def stored_source(job: Job) -> Job:
    """Later passes read the index's own copy, which is raw, and cannot change meanwhile."""
    read, source = partial(job.arrays.read, "vectors"), job.source
    return replace(job, source=Computed(read, source.name, (job.rows, job.dim), source.dtype))


@dataclass(frozen=True)
class ShardedBuild(ABC, Generic[Rows]):
    """It owns the stages and the shuffles between them. A subclass says what each stage does."""

    job: Job
    config: GraphConfig
    keeps_sample: ClassVar[bool] = True  # in the index, for its exports
    key_type: ClassVar[Any] = np.uint32  # as much of an edge's key as the merge needs
    always_merges: ClassVar[bool] = False  # even one shard's edges. It is then given no inboxes.
    row_shuffles: ClassVar[tuple[str, ...]] = ("rows",)

    @abstractmethod
    def train(self, sample: TrainingSample) -> Statistics:
        """Saves the partition, and whatever else the later stages need from the sample."""

    @abstractmethod
    def assign(self, start: int, stop: int) -> Iterable[Replicas]: ...

    @abstractmethod
    def receive(self, shard: int, *inboxes: Inbox) -> Iterable[Callable[[], Rows]]:
        """A shard's rows, from each of `row_shuffles`: in one batch, unless they are too many.

        A batch is read to the host. Calling it puts it on the device.
        """

    @abstractmethod
    def read_all(self) -> Rows:
        """All the rows, as the only shard."""

    @abstractmethod
    def build_subgraph(self, rows: Rows, rng: np.random.Generator) -> ShardEdges: ...

    @abstractmethod
    def merge(self, start: int, stop: int, incoming: Iterable[NodeEdges], roots: Host) -> Degrees:
        """Stores a range of nodes, given their edges from all shards and every shard's root."""

    def store_only_shard(self, subgraph: ShardEdges, roots: Host) -> Degrees:
        return self.merge(0, self.job.rows, subgraph.parts, roots)

    def statistics(self, summaries: list[Degrees]) -> Statistics:
        nodes, edges, largest = Degrees.total(summaries)
        return {"edges": edges, "mean_degree": round(edges / nodes, 2), "largest_degree": largest}

    def shard_statistics(self, rows_per_shard: list[int]) -> Statistics:
        return {}

    @abstractmethod
    def footprint(self, point: int) -> Footprint:
        """`point` is the bytes of one. The plan adds `working_bytes` where they are needed."""

    def plan(self, store_vectors: bool = True) -> Plan:
        """With the first pass, which stores `vectors` unless the source is that column already."""
        job, sampled = self.job, self._sample_rows
        build = replace(self, job=stored_source(job)) if store_vectors else self
        training = Stage(
            "train partition",
            build._train,
            1,
            sampled * (20 * job.dim + 320),
            summarize=lambda one: one[0],
            cost=training_cost(self.sizes, sampled, job.dim) + saving(2**16, 2),
        )
        return [
            first_pass(job, sampled, store_vectors, keep_sample=self.keeps_sample),
            *loading_sample([training], job, sampled, last=True),
            *build._linking(),
        ]

    def _linking(self) -> Plan:
        job, need, sizes, spans = self.job, self._need, self.sizes, len(self.spans)
        working = working_bytes(job.blocks.size, job.dim)
        storing = writes(job.rows * need.stored, 2 * len(job.blocks))
        building = subgraphs_cost(sizes, self.config, job.dim)
        subgraphs = partial(Stage, "build subgraph", peak_bytes=need.subgraph + working)
        if self.shards == 1 and not self.always_merges:  # nothing has to be shuffled
            cost = job.source_cost + building + storing
            return [subgraphs(self._build_only_shard, 1, summarize=self.statistics, cost=cost)]
        cost = job.source_cost + assigning_cost(sizes, job.dim, need.replicas) + _MODEL
        assign = Stage("assign", self._assign, spans, need.assign + working, cost=cost)
        cost = building + copying(need.replicas + need.edges) + _MODEL
        cost = replace(cost, longest=min(1, IMBALANCE / self.shards))
        link = subgraphs(self._build_shard, self.shards, summarize=self._overlap, cost=cost)
        passing = (need.replicas + need.edges) * sizes.capacity / (job.rows * sizes.replicas)
        link = replace(link, host_bytes=round(1.5 * passing) + working)
        merge = Stage(
            "merge",
            self._merge,
            spans,
            need.merge,
            summarize=self.statistics,
            cost=copying(_MERGING_PASSES * need.edges) + storing + _MODEL,
            handed=[from_summaries(link.name, _roots)],
        )
        rows = list(map(self.row_shuffle, self.row_shuffles if self.shards > 1 else ()))
        return [
            *[sending(assign, *rows)] * bool(rows),
            *receiving(sending(link, self._edge_shuffle), *rows),
            *receiving(merge, self._edge_shuffle),
        ]

    @property
    def sizes(self) -> ShardSizes:
        return ShardSizes(self.job.rows, self.job.shard_rows, self.config.overlap)

    @property
    def shards(self) -> int:
        return self.sizes.shards

    @property
    def spans(self) -> Blocks:
        """The rows that one task assigns, and later merges. There are no more spans than shards.

        Each span has a range for each shard, so where those are very many, spans are longer.
        """
        rows = self.job.shard_rows * int(np.clip(self.shards // _ENOUGH_SPANS, 1, _LONGEST_SPAN))
        return self.job.blocks.spans(round_up(rows, self.job.blocks.size))

    def row_shuffle(self, name: str) -> Shuffle:
        nbytes = self._need.replicas // len(self.row_shuffles)
        return Shuffle(self.job.scratch, name, len(self.spans), self.shards, nbytes)

    @property
    def _edge_shuffle(self) -> Shuffle:
        return Shuffle(self.job.scratch, "edges", self.shards, len(self.spans), self._need.edges)

    @property
    def _need(self) -> Footprint:
        job = self.job
        return self.footprint(point_bytes(job.dim, job.source.dtype, job.metric, job.quantized))

    @property
    def _sample_rows(self) -> int:
        job = self.job
        navigation = min(job.rows // ROWS_PER_NAVIGATION_NODE, job.shard_rows)
        trial = min(TRIAL_ROWS, _TRIAL_VALUES // job.dim)
        return min(job.rows, max(navigation, self.sizes.sample_rows, trial))

    def _train(self, _: int) -> Statistics:
        kernels, (ids, rows) = active_kernels(), load_sample(self.job)
        vectors = as_euclidean(kernels, kernels.put(rows), self.job.metric)
        quantizer = choose_quantizer(kernels, vectors)
        if self.job.quantized and not quantizer.quantized:
            raise PrecisionError
        points = kernels.scalar_quantize(vectors, quantizer)
        return self.train(TrainingSample(ids, rows, vectors, quantizer, points))

    def _assign(self, span: int) -> None:
        for name, messages in self.assign(*self.spans[span]):
            self.row_shuffle(name).send(span, messages)

    def _build_only_shard(self, _: int) -> Degrees:
        subgraph = self.build_subgraph(self.read_all(), self.job.rng(_PURPOSE))
        return self.store_only_shard(subgraph, np.array([subgraph.root]))

    def _build_shard(self, shard: int, *inboxes: Inbox) -> tuple[int, list[int]]:
        """Sends each node's edges to its span's merge. Returns how many rows, and the roots."""
        kernels, rng = active_kernels(), self.job.rng(_PURPOSE, shard)

        def messages_of(rows: Rows) -> tuple[list[Arrays], int | None]:
            parts, root = self.build_subgraph(rows, rng)
            return list(edge_messages(kernels, parts, self.spans, self.key_type)), root

        def build(batch: int, on_device: Callable[[], Rows]) -> int | None:
            with holding_gpu():
                messages, root = messages_of(on_device())
            self._edge_shuffle.send(shard, messages, batch)
            return root

        # Unlike a loop, `map` frees each batch before it reads the next.
        roots = map(build, count(), self.receive(shard, *inboxes))
        return sum(each.rows for each in inboxes), [root for root in roots if root is not None]

    def _overlap(self, summaries: list[tuple[int, list[int]]]) -> Statistics:
        return self.shard_statistics([nodes for nodes, _ in summaries]) if self.shards > 1 else {}

    def _merge(self, span: int, inbox: Inbox, roots: Host) -> Degrees:
        return self.merge(*self.spans[span], received_edges(active_kernels(), inbox), roots)


def _roots(summaries: list[tuple[int, list[int]]]) -> Host:
    return np.array([root for _, roots in summaries for root in roots], np.int64)


def row_messages(
    kernels: Kernels,
    columns: dict[str, Array],
    shards_of: Array,
    count: int,
    shared: Array | None = None,
) -> Iterator[Arrays]:
    """For each of `count` shards, its rows in their order. Every shard gets the `shared` rows."""
    xp = kernels.xp
    if shared is not None:
        shards_of = shards_of.copy()
        shards_of[shared] = -1
    members, starts, stops = rows_by_label(kernels, shards_of, count)
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        rows = members[start:stop]
        if shared is not None:
            rows = xp.sort(xp.concatenate([rows, shared]), kind="stable")  # a linear merge
        yield {name: kernels.get(values.take(rows, axis=0)) for name, values in columns.items()}


def read_points(
    kernels: Kernels, job: Job, quantizer: ScalarQuantizer, start: int, stop: int
) -> tuple[QuantizedVectors, Array | None]:
    """A range of rows as points and, under inner product, their norms."""
    xp, blocks, points, squares = kernels.xp, job.blocks.cover(start, stop), None, []
    batches = kernels.stream(job.source.read(*block) for block in blocks)
    for (first, last), vectors in zip(blocks, batches, strict=True):
        some = kernels.scalar_quantize(as_euclidean(kernels, vectors, job.metric), quantizer)
        if points is None:  # room for them all, aligned as the kernels like it
            points = kernels.take(some, xp.zeros(stop - start, np.int32))
        points.values[first - start : last - start] = some.values
        if job.metric == "ip":
            squares.append(kernels.squared_norms(vectors))
    assert points is not None
    return points, xp.sqrt(xp.concatenate(squares)) if squares else None
