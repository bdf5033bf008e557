"""What every task of a build, an extend or a merge is given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels import Kernels
from ..kernels.arrays import Array, Host
from ..runtime.plan import task_rng
from ..storage.arrays import NewArrays
from ..storage.blocks import Blocks
from ..storage.index import StoredIndex
from ..storage.scratch import Scratch
from ..storage.sources import Source
from .metrics import stream_compared


@dataclass(frozen=True)
class Job:
    source: Source
    arrays: NewArrays
    scratch: Scratch
    metric: str
    seed: int
    shard_rows: int
    base: StoredIndex | None = None  # the index that the source's rows are added to
    quantized: bool = False  # for estimates: a graph's points are known to be 8-bit

    @property
    def rows(self) -> int:
        return self.source.rows

    @property
    def dim(self) -> int:
        return self.source.dim

    @property
    def blocks(self) -> Blocks:
        return self.arrays.blocks

    @property
    def spans(self) -> Blocks:
        return self.blocks.pass_spans

    def blocks_of(self, span: int) -> range:
        return self.blocks.within(*self.spans[span])

    @property
    def block_bytes(self) -> int:
        """Of one block, as float32."""
        return min(self.blocks.size, self.rows) * self.dim * 4

    @property
    def value_bytes(self) -> int:
        """Of one value, as the metric compares it."""
        return 1 if self.source.dtype.itemsize == 1 and self.metric != "cosine" else 4

    def stream(self, kernels: Kernels, blocks: range) -> Iterator[tuple[int, Array]]:
        """Some blocks of the source, numbered, on the device and as the metric compares them."""
        batches = (self.source.read(*self.blocks[block]) for block in blocks)
        return zip(blocks, stream_compared(kernels, batches, self.metric), strict=True)

    def model(self, name: str) -> Host:
        """An array that training gave: in this job, or in the build of the index it extends."""
        return (self.base.arrays if self.base else self.arrays).read(name)

    def rng(self, purpose: str, item: int = 0) -> np.random.Generator:
        return task_rng(self.seed, purpose, item)
