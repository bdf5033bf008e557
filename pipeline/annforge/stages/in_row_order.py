"""A source made from vectors that are stored in another order than that of their rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Stage
from ..storage.blocks import Blocks, most_block_rows
from ..storage.scratch import Scratch
from ..storage.sorted_files import Shuffle
from ..storage.sources import Source

Entries: TypeAlias = Callable[[int, int], tuple[Host, Host]]  # a range's rows, and their vectors
_BLOCKS_PER_SPAN = 4


class InRowOrder(Source):
    def __init__(
        self, name: str, shape: tuple[int, int], dtype: Any, scratch: Scratch, prefix: str
    ) -> None:
        super().__init__(name, shape, np.dtype(dtype))
        self._blocks = Blocks.even(self.rows, most_block_rows(self.dim))
        self._spans = self._blocks.spans(_BLOCKS_PER_SPAN * self._blocks.size)
        self._by_block = Shuffle(scratch, prefix, range(len(self._spans)), len(self._blocks))

    @property
    def chunk_bytes(self) -> int:
        return 2 * self._blocks.size * self.dim * self.stored_bytes

    def stage(self, entries: Entries) -> Stage:
        """It must run before the source is read."""
        peak = self._spans.size * (12 * self.dim + 64)
        saved = self.rows * (self.dim * self.stored_bytes + 8)
        sorting = partial(self._sort, entries)
        return Stage("sort rows", sorting, len(self._spans), peak, "", scratch_bytes=saved)

    def _sort(self, entries: Entries, span: int) -> None:
        rows, vectors = entries(*self._spans[span])
        self._by_block.write(span, rows // self._blocks.size, rows=rows, vectors=vectors)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self.dim), self.dtype)
        for block in self._blocks.within(start, stop):
            (saved,) = self._by_block.read(block, self.rows)
            wanted = (saved["rows"] >= start) & (saved["rows"] < stop)
            out[saved["rows"][wanted] - start] = saved["vectors"][wanted]
        return out[:, columns]
