"""The upper levels of an HNSW graph: ever thinner samples, each built as a small graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..indexes.vamana import PartitionMethod
from ..kernels import active_kernels
from ..kernels.arrays import Host
from ..runtime.plan import Stage, task_rng
from ..stages.graph.shard import GraphConfig, Shard
from ..stages.graph.sharding.fresh import reachable_subgraph
from ..stages.graph.sharding.partition import as_euclidean
from ..stages.graph.sharding.pipeline import working_bytes
from ..stages.precision import choose_quantizer
from ..stages.sample import Sample, sample_of_index
from .format import Export

EF_CONSTRUCTION, EF_SEARCH = 128, 64
_MOST_VALUES = 2**25  # in the first level, which one task builds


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

    @cached_property
    def members(self) -> list[Host]:
        """The rising rows of each level, once its task has run."""
        files = (f"level-{level}" for level in range(len(self.sizes)))
        return [self.export.scratch.load(file, "rows")["rows"] for file in files]

    def heights(self, start: int, stop: int) -> Host:
        """The top level of each row of a range."""
        return np.diff(self.lists_before(np.arange(start, stop + 1))).astype(np.int32)

    def lists_before(self, rows: Host) -> Host:
        """How many upper lists the rows before each of these have."""
        return sum((level.searchsorted(rows) for level in self.members), 0 * rows)

    def lists(self, start: int, stop: int) -> Host:
        """The upper lists of a range of rows, by row and then by level; -1 pads."""
        rows, lists = [np.empty(0, np.int64)], [np.empty((0, self.degree), np.int32)]
        for level, members in enumerate(self.members):
            low, high = members.searchsorted([start, stop])
            saved = self.export.scratch.gather([(f"level-{level}", low, high)])
            rows.append(saved["rows"])
            lists.append(saved["lists"])
        return np.concatenate(lists)[np.argsort(np.concatenate(rows), kind="stable")]

    def stages(self) -> list[Stage]:
        if not self.sizes:
            return []
        export, manifest, rows = self.export, self.export.manifest, self.sizes[0]
        sampling, sample = sample_of_index(export.index, export.scratch, "levels", rows)
        per_row = self._config(rows).bytes_per_row(6 * manifest.dim, manifest.metric == "ip")
        peak = rows * per_row + working_bytes(manifest.block_rows, manifest.dim)
        building = partial(self._build, sample)
        return [sampling, Stage("upper levels", building, len(self.sizes), peak, "")]

    def _config(self, rows: int) -> GraphConfig:
        return GraphConfig.of(PartitionMethod(), rows, self.degree, alpha=1.0, visited_size=64)

    def _rows_of(self, sample: Sample, level: int) -> tuple[Host, Host]:
        """Rising rows and their vectors. The entry takes the last one's place, if it is absent."""
        index, (rows, vectors) = self.export.index, sample.load(self.sizes[level])
        if (entry := index.manifest.statistics["entry"]) not in rows:
            rows[-1], vectors[-1:] = entry, index.arrays.read("vectors", entry, entry + 1)
        order = np.argsort(rows)
        return rows[order], vectors[order]

    def _build(self, sample: Sample, level: int) -> None:
        kernels, manifest = active_kernels(), self.export.manifest
        (rows, vectors), rng = self._rows_of(sample, level), task_rng(manifest.seed, "level", level)
        vectors, config = kernels.put(vectors), self._config(len(rows))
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
