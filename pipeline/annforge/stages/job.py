"""What every task of a build is given."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.plan import task_rng
from ..storage.arrays import ArrayStore, Blocks
from ..storage.scratch import Scratch
from ..storage.sources import Source


@dataclass(frozen=True)
class Job:
    source: Source
    arrays: ArrayStore
    scratch: Scratch
    metric: str
    seed: int
    shard_rows: int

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
    def block_bytes(self) -> int:
        """Of one block, as float32."""
        return self.blocks.size * self.dim * 4

    @property
    def value_bytes(self) -> int:
        """Of one value, as the metric compares it."""
        return 1 if self.source.dtype.itemsize == 1 and self.metric != "cosine" else 4

    def rng(self, purpose: str, item: int = 0) -> np.random.Generator:
        return task_rng(self.seed, purpose, item)
