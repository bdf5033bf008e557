"""The upper levels of an HNSW graph: ever thinner samples, each built as a small graph."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..indexes.vamana import PartitionMethod
from ..kernels import active_kernels
from ..kernels.arrays import Host
from ..runtime.plan import Stage, task_rng
from ..stages.graph.shard import GraphConfig, Shard
from ..stages.graph.sharding.partition import as_euclidean
from ..stages.graph.sharding.pipeline import working_bytes
from ..stages.graph.sharding.subgraph import reachable_subgraph
from ..stages.precision import choose_quantizer
from ..stages.sample import Sample, sample_of_index
from ..storage.costs import reads, writes
from .format import Export
from .parts import Part, trimmed

EF_CONSTRUCTION, EF_SEARCH = 128, 64
_MOST_VALUES = 2**25  # in the first level, so that one task can build them all at any scale


class UpperLists(NamedTuple):
    """Those of some rows, by row and then by level; -1 pads."""

    rows: Host  # of each list
    lists: Host

    def within(self, start: int, stop: int) -> tuple[Host, Host]:
        """The top level of each row of a range, and their lists."""
        before = self.rows.searchsorted(np.arange(start, stop + 1))
        return np.diff(before).astype(np.int32), self.lists[before[0] : before[-1]]


_WithLists: TypeAlias = Callable[[UpperLists, int, int], Iterable[Host]]  # of a range of rows


@dataclass(frozen=True)
class Levels:
    """Level l holds the first `sizes[l - 1]` rows of a sample. Every level has the entry."""

    export: Export

    @property
    def degree(self) -> int:
        return self.export.manifest.params["graph_degree"] // 2

    @property
    def sizes(self) -> list[int]:
        manifest, sizes = self.export.manifest, list[int]()
        size = min(
            manifest.rows // self.degree,
            max(manifest.shard_rows, 4096),
            _MOST_VALUES // manifest.dim,
        )
        while size > 1:
            sizes, size = [*sizes, size], size // self.degree
        return sizes

    @property
    def nbytes(self) -> int:
        return sum(self.sizes) * (8 + 4 * self.degree)

    def lists_before(self, rows: Host) -> Host:
        """How many upper lists the rows before each of these have."""
        return self._rows.searchsorted(rows)

    def part(self, row_bytes: int, list_bytes: int, contents: _WithLists) -> Part:
        """A row takes `row_bytes`, and `list_bytes` more for each upper level that it is in."""
        size = self.export.manifest.rows * row_bytes + sum(self.sizes) * list_bytes
        return Part(size, partial(self._bytes, row_bytes, list_bytes, contents))

    def graphs(self) -> Iterator[tuple[Host, Host, Host]]:
        """Once they are built, each level's rows, their vectors, and lists of places among them."""
        if not self.sizes:
            return
        saved = self.export.scratch.load("levels")
        heights = np.arange(len(saved["rows"])) - saved["rows"].searchsorted(saved["rows"])
        for level, (rows, vectors) in enumerate(self._members(self._sampling()[1])):
            lists = saved["lists"][heights == level]
            yield rows, vectors, np.where(lists < 0, -1, rows.searchsorted(lists))

    def stages(self) -> list[Stage]:
        if not self.sizes:
            return []
        manifest, rows, (sampling, sample) = self.export.manifest, self.sizes[0], self._sampling()
        per_row = self._config(rows).bytes_per_row(10 * manifest.dim, manifest.metric == "ip")
        peak = rows * per_row + working_bytes(manifest.block_rows, manifest.dim)
        cost = reads(sample.nbytes(rows), 4) + writes(self.nbytes)
        building = partial(self._build_all, sample)
        return [sampling, Stage("upper levels", building, 1, peak, "", cost=cost)]

    @cached_property
    def _rows(self) -> Host:
        """The row of each upper list, once they are built."""
        return self.export.scratch.load("levels", "rows")["rows"] if self.sizes else np.arange(0)

    def _bytes(
        self, row_bytes: int, list_bytes: int, contents: _WithLists, start: int, stop: int
    ) -> Iterator[Host]:
        def offset(row: int) -> int:
            return row * row_bytes + int(self._rows.searchsorted(row)) * list_bytes

        rows = range(self.export.manifest.rows + 1)
        first, last = bisect_right(rows, start, key=offset) - 1, bisect_left(rows, stop, key=offset)
        low, high = self._rows.searchsorted([first, last]).tolist()
        lists = np.empty((0, self.degree), np.int32)
        if low < high:
            lists = self.export.scratch.gather([("levels", low, high)], "lists")["lists"]
        made = contents(UpperLists(self._rows[low:high], lists), first, last)
        return trimmed(made, (offset(first), offset(last)), start, stop)

    def _config(self, rows: int) -> GraphConfig:
        return GraphConfig.of(PartitionMethod(), rows, self.degree, alpha=1.0, visited_size=64)

    def _sampling(self) -> tuple[Stage, Sample]:
        return sample_of_index(self.export.index, self.export.scratch, "levels", self.sizes[0])

    def _members(self, sample: Sample) -> Iterator[tuple[Host, Host]]:
        """Each level's rising rows, and their vectors."""
        index, (rows, vectors) = self.export.index, sample.load(self.sizes[0])
        entry = index.manifest.statistics["entry"]
        entry_vector = index.arrays.read("vectors", entry, entry + 1)
        for size in self.sizes:
            if entry not in rows[:size]:  # it takes the last one's place
                rows[size - 1], vectors[size - 1 : size] = entry, entry_vector
            order = np.argsort(rows[:size])
            yield rows[order], vectors[order]

    def _build_all(self, sample: Sample, _: int) -> None:
        """All the other levels together have no more rows than the first."""
        members = enumerate(self._members(sample))
        built = [(rows, self._build(level, rows, vectors)) for level, (rows, vectors) in members]
        rows, lists = map(np.concatenate, zip(*built, strict=True))
        order = np.argsort(rows, kind="stable")
        self.export.scratch.save("levels", rows=rows[order], lists=lists[order])

    def _build(self, level: int, rows: Host, vectors: Host) -> Host:
        manifest = self.export.manifest
        rng, config = task_rng(manifest.seed, "level", level), self._config(len(rows))
        ids = small_graph(vectors, manifest.metric, config, rng)[0]
        return np.where(ids < 0, -1, rows[ids]).astype(np.int32)


def small_graph(
    rows: Host, metric: str, config: GraphConfig, rng: np.random.Generator
) -> tuple[Host, int]:
    """The lists of a graph that one task builds, padded with -1; and a row that reaches all."""
    kernels = active_kernels()
    xp, vectors = kernels.xp, kernels.put(rows)
    norms = xp.sqrt(kernels.squared_norms(vectors)) if metric == "ip" else None
    vectors = as_euclidean(kernels, vectors, metric)
    quantizer = choose_quantizer(kernels, vectors)
    points = kernels.scalar_quantize(vectors, quantizer)
    shard = Shard.standalone(kernels, points, quantizer.scale, norms, config, rng)
    numbers = xp.arange(len(rows), dtype=np.int32)
    built = reachable_subgraph(kernels, shard, numbers, np.empty(0, np.int32), config, rng)
    ids = xp.ascontiguousarray(built.parts[0].edges.ids[:, : config.degree])
    return kernels.get(ids), built.root or 0
