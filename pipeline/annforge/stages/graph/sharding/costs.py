"""The computing of a sharded build, for `annforge plan`."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Host, QuantizedVectors
from ....storage.blocks import most_block_rows
from ....storage.costs import Cost
from ...precision import choose_quantizer
from ...work import Timed, choosing_precision, clustering, copying, nearest, through
from ..shard import GraphConfig, Shard, ShardContext
from .partition import MOST_REPLICAS, ROUNDS
from .sizes import MOST_SAMPLED, ShardSizes

# Measured on 128-byte rows: a subgraph that outgrows the caches is slower for each row.
_SLOWER_PER_DOUBLING = 0.1
_REPLICA_EFFORT = 0.2  # of a primary row's


def training_cost(sizes: ShardSizes, sampled: int, dim: int) -> Cost:
    balanced = min(sampled, MOST_SAMPLED * sizes.shards)
    partition = (sizes.shards > 1) * clustering(balanced, sizes.shards, dim, ROUNDS)
    return choosing_precision(sampled, dim) + partition


def assigning_cost(sizes: ShardSizes, dim: int, sent_bytes: int) -> Cost:
    choosing = nearest(sizes.rows, sizes.shards, dim, min(MOST_REPLICAS, sizes.shards))
    return choosing + copying(sent_bytes + 16 * MOST_REPLICAS * sizes.rows)


def subgraphs_cost(sizes: ShardSizes, config: GraphConfig, dim: int) -> Cost:
    doublings = max(0, math.log2(sizes.shard_rows * sizes.replicas / most_block_rows(dim)))
    effort = (1 + _SLOWER_PER_DOUBLING * doublings) * (1 + _REPLICA_EFFORT * (sizes.replicas - 1))
    compared = config.fanout * config.second_fanout * config.carvings * config.leaf_size
    return through(_subgraph, sizes.rows * effort, compared * dim, config)


def _subgraph(kernels: Kernels, rows: Host, config: GraphConfig) -> Timed:
    quantizer, rng = choose_quantizer(kernels, rows[:1024]), np.random.default_rng(0)
    return partial(_build, kernels, kernels.scalar_quantize(rows, quantizer), config, rng)


def _build(
    kernels: Kernels, points: QuantizedVectors, config: GraphConfig, rng: np.random.Generator
) -> None:
    shard = Shard.standalone(kernels, points, 1, None, config, rng)
    shard = shard.take(kernels, shard.working_order(kernels))
    config.method.build(ShardContext(kernels, shard, config, rng))
