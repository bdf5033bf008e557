"""A source made from vectors that are stored in another order than that of their rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..storage.blocks import Blocks, most_block_rows
from ..storage.messages import Inbox
from ..storage.scratch import Scratch, saving
from ..storage.shuffle import Shuffle
from ..storage.sources import Source
from .shuffle import receiving, sending

Entries: TypeAlias = Callable[[int, int], tuple[Host, Host]]  # a range's rows, and their vectors
_BLOCKS_PER_SPAN = 4


class InRowOrder(Source):
    def __init__(
        self, name: str, shape: tuple[int, int], dtype: Any, scratch: Scratch, prefix: str
    ) -> None:
        super().__init__(name, shape, np.dtype(dtype))
        self._blocks = Blocks.even(self.rows, most_block_rows(self.dim))
        self._spans = self._blocks.spans(_BLOCKS_PER_SPAN * self._blocks.size)
        self._scratch, self._prefix, spans = scratch, prefix, len(self._spans)
        self._nbytes = self.rows * self.dim * self.stored_bytes
        self._by_span = Shuffle(scratch, prefix, spans, spans, self._nbytes + 8 * self.rows)

    @property
    def chunk_bytes(self) -> int:
        return 2 * self._blocks.size * self.dim * self.stored_bytes

    def stages(self, entries: Entries) -> Plan:
        """They must run before the source is read."""
        spans, peak = len(self._spans), self._spans.size * (12 * self.dim + 64)
        decoding = Stage("decode rows", partial(self._send, entries), spans, peak, "")
        cost = saving(self._nbytes, len(self._blocks))
        sorting = Stage.on_host(
            "sort rows", self._sort, spans, peak, scratch_bytes=self._nbytes, cost=cost
        )
        return [sending(decoding, self._by_span), *receiving(sorting, self._by_span)]

    def _send(self, entries: Entries, span: int) -> None:
        rows, vectors = entries(*self._spans[span])
        self._by_span.send_rows(span, rows // self._spans.size, {"rows": rows, "vectors": vectors})

    def _sort(self, span: int, inbox: Inbox) -> None:
        first, last = self._spans[span]
        vectors = np.empty((last - first, self.dim), self.dtype)
        for message in inbox:
            vectors[message["rows"] - first] = message["vectors"]
        for start, stop in self._blocks.cover(first, last):
            self._scratch.save(
                f"{self._prefix}-{start}", rows=vectors[start - first : stop - first]
            )

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self.dim), self.dtype)
        for first, last in self._blocks.cover(start, stop):
            skipped = first % self._blocks.size
            saved = self._scratch.load(f"{self._prefix}-{first - skipped}")["rows"]
            out[first - start : last - start] = saved[skipped : skipped + last - first]
        return out[:, columns]
