"""How many shards a graph has, and how many rows each must have room for."""

from __future__ import annotations

import math
from typing import NamedTuple

from ....kernels.arrays import ceil_div
from ..shard import GLOBAL_SAMPLE_ROWS

IMBALANCE = 1.1  # on the sample, no shard may exceed the mean by more
_USUAL_REPLICAS, _REPLICAS_PER_DOUBLING = 3.2, 0.55
FEWEST_SAMPLED, MOST_SAMPLED = 64, 1024  # rows for each shard
_DEVIATIONS = 4
_SMALLEST_SHARD = 256


class ShardSizes(NamedTuple):
    rows: int
    shard_rows: int  # the primary rows of one, on average
    overlap: float  # from `GraphConfig`

    @property
    def shards(self) -> int:
        return ceil_div(self.rows, self.shard_rows)

    @property
    def replicas(self) -> float:
        """The shards that a row goes to, on average. More shards have more borders."""
        others = min(_USUAL_REPLICAS - 1, _REPLICAS_PER_DOUBLING * math.log2(self.shards))
        return 1 + self.overlap * others

    @property
    def sample_rows(self) -> int:
        """That the partition is trained on."""
        wanted = min(self.shard_rows, MOST_SAMPLED * self.shards)
        return min(self.rows, max(wanted, FEWEST_SAMPLED * self.shards))

    @property
    def global_sample_rows(self) -> int:
        return min(GLOBAL_SAMPLE_ROWS, self.shard_rows // 2)

    @property
    def capacity(self) -> int:
        """The most rows that a subgraph is built from. It allows for the sample's error.

        A shard that gets more, which takes very skewed data, is built in batches.
        """
        error = _DEVIATIONS / math.sqrt(self.sample_rows * self.replicas / self.shards)
        usual = self.shard_rows * self.replicas * IMBALANCE * (1 + error)
        return min(self.rows, math.ceil(usual) + 2 * self.global_sample_rows)


def fewest_shards(rows: int, capacity: int, overlap: float) -> int:
    """That each hold at most `capacity` rows; or the most that make sense, if no number does."""
    shards, most = max(1, rows // max(capacity, 1)), ceil_div(rows, _SMALLEST_SHARD)
    while shards < most and ShardSizes(rows, ceil_div(rows, shards), overlap).capacity > capacity:
        shards += shards // 100 + 1
    return min(shards, most)
