"""DiskANN's SSD search: PQ codes steer it, and it ranks the nodes that it has read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Self

import numpy as np

from ...indexes.kind import Values
from ...kernels import Kernels
from ...kernels.arrays import Array, Host
from ...runtime.plan import Plan
from ...stages.graph.beam_search import View
from ...stages.metrics import unit_rows
from ...storage.pivots import MOST_CHUNKS
from ..diskann_pq import SsdRows
from .graphs import DiskannInMemory, GraphEngine, as_dtype

_READ_NANOSECONDS = 100_000  # of a local SSD


class DiskannOnSsd(GraphEngine):
    name, setting = "DiskANN", "complexity"
    per_step = 2  # diskannpy's default beam_width

    @property
    def _rows(self) -> SsdRows:
        return SsdRows(self.export, self.options)

    def usual_settings(self) -> Values:
        return DiskannInMemory(self.export, None).usual_settings()

    def stages(self) -> Plan:
        return self._rows.training_stages()

    def steering(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        """A code's distance from a query is that of the row which it decodes to."""
        encoder, stored = self._rows.encoder(kernels), self._rows.storing()

        def decoded(rows: Host) -> Array:
            return encoder.decoded(encoder.codes(kernels.put(stored(rows))))

        return View(decoded), lambda queries: encoder.moved(self._asked(kernels, queries))

    def ranking(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        stored = self._rows.storing()
        return View(lambda rows: kernels.put(stored(rows))), partial(self._asked, kernels)

    def step_nanoseconds(self, new_rows: float) -> float:
        return _READ_NANOSECONDS / self.per_step + new_rows * (20 + 0.7 * self._rows.chunks)

    def finer(self) -> Iterator[tuple[str, Self]]:
        rows = self._rows
        chunks, fixed = min(2 * rows.chunks, rows.width, MOST_CHUNKS), self.export.chosen
        if not rows.given_pivots and "pq_chunks" not in fixed and chunks > rows.chunks:
            yield f"pq_chunks {chunks}", self.with_options(pq_chunks=chunks)

    def remedy(self) -> str:
        if self._rows.given_pivots:
            return "leave codebooks out, or raise graph_degree"
        if self._rows.chunks < min(self._rows.width, MOST_CHUNKS):
            return f"raise pq_chunks from {self._rows.chunks}, or graph_degree"
        return "raise graph_degree, or export diskann, which searches the full vectors"

    @property
    def needs_trial(self) -> bool:
        return True

    def _asked(self, kernels: Kernels, queries: Array) -> Array:
        if self.manifest.metric != "ip":
            return as_dtype(kernels, self._rows.dtype, queries)
        lift = kernels.xp.zeros((len(queries), 1), np.float32)
        return kernels.xp.concatenate([unit_rows(kernels, queries), lift], axis=1)
