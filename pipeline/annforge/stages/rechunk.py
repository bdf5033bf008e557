"""A copy of the source in scratch, for when reading it by blocks of rows would be slow.

A block that is a sliver of a tall chunk would decode, or compute, all of that chunk. Here each
chunk is read once and saved raw, so that any range of its rows can be read alone.
"""

from __future__ import annotations

from bisect import bisect_left
from functools import partial

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Stage
from ..storage.blocks import Blocks
from ..storage.scratch import Scratch
from ..storage.sources import Source


def reads_slowly(source: Source, blocks: Blocks) -> bool:
    return min(source.chunk[0], source.rows) > 2 * blocks.size


class Rechunked(Source):
    def __init__(self, source: Source, blocks: Blocks, scratch: Scratch) -> None:
        super().__init__(source.name, (source.rows, source.dim), source.dtype)
        width = source.chunk[1] if reads_slowly(source, blocks) else source.dim
        self._down, self._across = source.chunk_spans(blocks.size), Blocks(source.dim, width)
        self._scratch, self._files = scratch, source.files
        self._where = source.where if source.shared else None  # which knows of skipped rows

    @property
    def files(self) -> list[tuple[str, int]]:
        return self._files

    def where(self, row: int) -> str:
        return (self._where or super().where)(row)

    def stage(self, source: Source) -> Stage:
        """Fills the copy. It does not keep `source`, which may be too large to send to workers."""
        values = max(stop - start for start, stop in self._down) * min(self._across.size, self.dim)
        peak = 3 * (source.chunk_bytes if source.streams else values * source.stored_bytes)
        tasks = len(self._down) * len(self._across)
        copy, remedy = partial(self._copy, source), "rechunk the source"
        return Stage(
            "rechunk",
            copy,
            tasks,
            peak,
            remedy,
            on_device=False,
            scratch_bytes=self.rows * self.dim * self.stored_bytes,
            local=not source.shared,
        )

    def _copy(self, source: Source, tile: int) -> None:
        row, column = divmod(tile, len(self._across))
        (start, stop), (left, right) = self._down[row], self._across[column]
        whole = right - left == self.dim
        parts = (
            source.stream(start, stop) if whole else [source.read(start, stop, slice(left, right))]
        )
        layout = {"values": (self.dtype, (stop - start, right - left))}
        self._scratch.save_stream(f"tile-{row}-{column}", layout, parts)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self.dim), self.dtype)
        for row in range(
            bisect_left(self._down, (start + 1,)) - 1, bisect_left(self._down, (stop,))
        ):
            first, last = self._down[row]
            low, high = max(start, first), min(stop, last)
            for column, (left, right) in enumerate(self._across):
                piece = [(f"tile-{row}-{column}", low - first, high - first)]
                out[low - start : high - start, left:right] = self._scratch.gather(piece)["values"]
        return out[:, columns]
