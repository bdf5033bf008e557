"""The upper levels of an HNSW graph: ever thinner samples, each built as a small graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..indexes.vamana import PartitionMethod
from ..kernels import active_kernels
from ..kernels.arrays import Host
from ..runtime.plan import Stage, task_rng
from ..stages.graph.search_graph import reachable_subgraph
from ..stages.graph.shard import GraphConfig, Shard
from ..stages.graph.sharding.partition import as_euclidean
from ..stages.graph.sharding.pipeline import working_bytes
from ..stages.precision import choose_quantizer
from .format import Export

EF_CONSTRUCTION, EF_SEARCH = 128, 64
_MOST_VALUES = 2**25  # in the first level, which one task builds


@dataclass(frozen=True)
class Levels:
    """Level l holds the first `sizes[l - 1]` of `members()`. The graph's entry is at the top."""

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

    def members(self) -> Host:
        manifest, count = self.export.manifest, max(self.sizes, default=0)
        entry, rng = manifest.statistics["entry"], task_rng(manifest.seed, "levels")
        others = rng.choice(manifest.rows - 1, max(count - 1, 0), replace=False)
        return np.append(entry, others + (others >= entry))[:count]

    def heights(self, start: int, stop: int) -> Host:
        """The top level of each row of a range."""
        members, heights = self.members(), np.zeros(stop - start, np.int32)
        for size in self.sizes:
            level = members[:size]
            heights[level[(level >= start) & (level < stop)] - start] += 1
        return heights

    def lists_before(self, rows: Host) -> Host:
        """How many upper lists the rows before each of these have."""
        members = self.members()
        return sum((np.sort(members[:size]).searchsorted(rows) for size in self.sizes), 0 * rows)

    def lists(self, start: int, stop: int) -> Host:
        """The upper lists of a range of rows, by row and then by level; -1 pads."""
        rows, lists = [np.empty(0, np.int64)], [np.empty((0, self.degree), np.int32)]
        for level in range(len(self.sizes)):
            name = f"level-{level}"
            low, high = self.export.scratch.load(name, "rows")["rows"].searchsorted([start, stop])
            saved = self.export.scratch.gather([(name, low, high)])
            rows.append(saved["rows"])
            lists.append(saved["lists"])
        return np.concatenate(lists)[np.argsort(np.concatenate(rows), kind="stable")]

    def stages(self) -> list[Stage]:
        manifest, rows = self.export.manifest, max(self.sizes, default=0)
        per_row = self._config(rows).bytes_per_row(6 * manifest.dim, manifest.metric == "ip")
        peak = rows * per_row + working_bytes(manifest.block_rows, manifest.dim)
        return [Stage("upper levels", self._build, len(self.sizes), peak, "")] if rows else []

    def _config(self, rows: int) -> GraphConfig:
        return GraphConfig.of(PartitionMethod(), rows, self.degree, alpha=1.0, visited_size=64)

    def _build(self, level: int) -> None:
        kernels, manifest = active_kernels(), self.export.manifest
        rows = np.sort(self.members()[: self.sizes[level]])
        rng = task_rng(manifest.seed, "level", level)
        vectors, config = kernels.put(self.export.vectors.pick(rows)), self._config(len(rows))
        norms = kernels.xp.sqrt(kernels.squared_norms(vectors)) if manifest.metric == "ip" else None
        vectors = as_euclidean(kernels, vectors, manifest.metric)
        quantizer = choose_quantizer(kernels, vectors)
        points = kernels.scalar_quantize(vectors, quantizer)
        shard = Shard.standalone(kernels, points, quantizer.scale, norms, config, rng)
        numbers = kernels.xp.arange(len(rows), dtype=np.int32)
        lists, _ = reachable_subgraph(kernels, shard, numbers, np.empty(0, np.int32), config, rng)
        ids = kernels.get(kernels.xp.ascontiguousarray(lists.ids[:, : self.degree]))
        edges = np.where(ids < 0, -1, rows[ids]).astype(np.int32)
        self.export.scratch.save(f"level-{level}", rows=rows, lists=edges)
