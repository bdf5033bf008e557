"""An HNSW over the centroids, with which Faiss chooses lists. It has only the lowest level."""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np

from ...indexes.vamana import PartitionMethod
from ...kernels.arrays import Host
from ...runtime.plan import Plan, Stage, task_rng
from ...stages.graph.shard import GraphConfig
from ...stages.graph.sharding.pipeline import working_bytes
from ...storage.costs import reads, writes
from ..format import Export, Part
from ..levels import EF_CONSTRUCTION, EF_SEARCH, small_graph
from .fields import count, header, later_vector, vector

DEGREE = 32


def search_width(probes: int) -> int:
    """The graph's efSearch."""
    return max(EF_SEARCH, 2 * probes)


@dataclass(frozen=True)
class CentroidGraph:
    export: Export

    @property
    def metric(self) -> str:
        return "ip" if self.export.manifest.metric == "ip" else "l2"

    def stages(self) -> Plan:
        lists, dim = self._lists, self.export.manifest.dim
        peak = lists * self._config.bytes_per_row(10 * dim, self.metric == "ip")
        peak += working_bytes(min(lists, self.export.manifest.block_rows), dim)
        cost = reads(4 * lists * dim, 2) + writes(4 * lists * DEGREE)
        return [Stage("link centroids", self._build, 1, peak, "lower n_lists", cost=cost)]

    def lists(self) -> Host:
        """Once it is built. -1 pads."""
        return self.export.scratch.load("linked", "lists")["lists"]

    def entry(self) -> Host:
        return self.export.scratch.load("linked", "entry")["entry"]

    def parts(self, dim: int, probes: int) -> list[Part]:
        """The centroids themselves must follow."""
        lists, slots = self._lists, np.array([0, DEGREE], np.int32)
        return [
            Part.of(header(b"IHNf", dim, lists, self.metric), vector(np.ones(1)), vector(slots)),
            Part.of(count(lists)),
            Part.of_rows(lists, 4, _levels),
            Part.of(count(lists + 1)),
            Part.of_rows(lists + 1, 8, _starts),
            *later_vector(lists * DEGREE, 4, self.lists),
            Part.made(4, self.entry),
            Part.of(struct.pack("<4i", 0, EF_CONSTRUCTION, search_width(probes), 1)),
        ]

    @property
    def _lists(self) -> int:
        return self.export.manifest.params["n_lists"]

    @property
    def _config(self) -> GraphConfig:
        return GraphConfig.of(PartitionMethod(), self._lists, DEGREE, alpha=1.2, visited_size=64)

    def _build(self, _: int) -> None:
        centroids, rng = (
            self.export.index.arrays.read("centres"),
            task_rng(self.export.manifest.seed, "linked"),
        )
        found, entry = small_graph(centroids, self.metric, self._config, rng)
        lists = np.full((self._lists, DEGREE), -1, np.int32)
        lists[:, : found.shape[1]] = found
        self.export.scratch.save("linked", lists=lists, entry=np.array([entry], np.int32))


def _levels(start: int, stop: int) -> list[Host]:
    return [np.ones(stop - start, np.int32)]


def _starts(start: int, stop: int) -> list[Host]:
    return [DEGREE * np.arange(start, stop)]
