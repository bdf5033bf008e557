"""A copy of the source in scratch, for when tasks cannot read the source itself by blocks.

That is so if it lives in the client's process, or if its chunks are so tall that each block would
decode a whole one. Each chunk is read once and saved raw, so that any range can be read alone.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Stage
from ..runtime.runner import Runner
from ..storage.blocks import Blocks
from ..storage.files import Location
from ..storage.scratch import Scratch
from ..storage.sources import ArraySource, Source


def reads_slowly(source: Source, blocks: Blocks) -> bool:
    return min(source.chunk[0], source.rows) > 2 * blocks.size


def is_dask_array(source: Source) -> TypeGuard[ArraySource]:
    return isinstance(source, ArraySource) and source.dask_array is not None


class SourceCopy(Source):
    def __init__(
        self, source: Source, blocks: Blocks, scratch: Scratch, prefix: str = "tile"
    ) -> None:
        super().__init__(source.name, (source.rows, source.dim), source.dtype)
        width = source.chunk[1] if reads_slowly(source, blocks) else source.dim
        self._down, self._across = source.chunk_spans(blocks.size), Blocks(source.dim, width)
        self._scratch, self._prefix, self._files = scratch, prefix, source.files
        self._where = source.where if source.shared else None  # which knows of skipped rows

    @property
    def files(self) -> list[tuple[str, int]]:
        return self._files

    @property
    def place(self) -> Location:
        return self._scratch.folder

    def where(self, row: int) -> str:
        return (self._where or super().where)(row)

    def stage(self, source: Source, runner: Runner | None = None) -> Stage:
        """Fills the copy. It does not keep `source`, which may be too large to send to workers.

        Given a `runner` with workers, those compute a Dask array and store it themselves.
        """
        values = max(stop - start for start, stop in self._down) * min(self._across.size, self.dim)
        stage = Stage(
            "copy source",
            partial(self._copy, source),
            len(self._down) * len(self._across),
            3 * (source.chunk_bytes if source.streams else values * source.stored_bytes),
            "rechunk the source",
            on_device=False,
            scratch_bytes=self.rows * self.dim * self.stored_bytes,
            local=not source.shared,
        )
        if runner and is_dask_array(source):
            chunks = tuple(stop - start for start, stop in self._down), tuple(self._across.sizes)
            if tiles := runner.dask_tiles(source.dask_array, chunks[: len(source.shape)]):
                store = partial(self._store_computed, source.converter())
                return replace(stage, task=store, local=False, inputs=lambda n: [n, tiles[n]])
        return stage

    def _copy(self, source: Source, tile: int) -> None:
        (start, stop), (left, right) = self._ranges(tile)
        if right - left == self.dim:
            self._store(tile, source.stream(start, stop))
        else:
            self._store(tile, [source.read(start, stop, slice(left, right))])

    def _store_computed(self, convert: Callable[[Any, int], Host], item: list[Any]) -> None:
        tile, values = item
        self._store(tile, [convert(values, self._ranges(tile)[0][0])])

    def _store(self, tile: int, batches: Iterable[Host]) -> None:
        shape = tuple(stop - start for start, stop in self._ranges(tile))
        self._scratch.save_stream(
            f"{self._prefix}-{tile}", {"values": (self.dtype, shape)}, batches
        )

    def _ranges(self, tile: int) -> tuple[tuple[int, int], tuple[int, int]]:
        """A tile's rows and columns."""
        row, column = divmod(tile, len(self._across))
        return self._down[row], self._across[column]

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        out = np.empty((stop - start, self.dim), self.dtype)
        for row in range(
            bisect_left(self._down, (start + 1,)) - 1, bisect_left(self._down, (stop,))
        ):
            first, last = self._down[row]
            low, high = max(start, first), min(stop, last)
            for column, (left, right) in enumerate(self._across):
                file = f"{self._prefix}-{row * len(self._across) + column}"
                saved = self._scratch.gather([(file, low - first, high - first)])
                out[low - start : high - start, left:right] = saved["values"]
        return out[:, columns]
