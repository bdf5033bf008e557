"""What an algorithm is given to build the subgraph of one shard, and what it gives back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, QuantizedVectors
from ...kernels.packed_edges import Edges
from .leaders import join_leaders

GLOBAL_SAMPLE_ROWS = 4096  # every shard holds these, so that long-range edges can cross shards
USUAL_FILL = 0.8  # of a pruned list's slots


class Method(Protocol):
    """An algorithm that builds a subgraph."""

    def build(self, context: ShardContext) -> Subgraph: ...

    def fanouts(self, replicas: float) -> tuple[float, float]:
        """In shards, the shares of the usual fanout that a primary row and a replica get."""

    def slots(self, config: GraphConfig) -> int:
        """The most edges that it holds for a row at once."""


@dataclass(frozen=True)
class GraphConfig:
    method: Method
    degree: int
    alpha: float
    fanout: int  # top-level leaders that a row joins
    second_fanout: int  # leaders that it joins within each of their sets
    carvings: float  # how often the top-level sets are carved into leaves
    leaf_size: int  # the mean that carving aims for
    even_leaves: bool = True  # they are quicker, but keep hubs apart, which a k-NN graph must link
    replica_fanout: int = 0  # outside its primary shard
    overlap: float = 1  # a factor on the replicas that a row has outside its primary shard
    replica_edges: float = 0  # for estimates: the share of the degree that a replica sends

    @classmethod
    def of(
        cls,
        method: Method,
        rows: int,
        degree: int,
        alpha: float,
        visited_size: int,
        carvings: float = 1,
    ) -> GraphConfig:
        """A row joins 22 leaves if visited_size is 64, and 40 if 128. Further ones add little."""
        thorough = visited_size > 64  # such a graph is wanted for the last hundredth of recall
        leaves = max(8, round(math.sqrt((12.5 if thorough else 8) * visited_size)))
        fanout = min(leaves // 2, 24)
        second_fanout = min(round(leaves / fanout), 16)
        leaf_size = max(4, min(256, rows // 16))  # a small set needs its leaves to differ too
        return cls(method, degree, alpha, fanout, second_fanout, carvings, leaf_size)

    def in_shards(self, shard_rows: int, replicas: float) -> GraphConfig:
        """A row's effort is shared between its shards. Leaves must differ in a small one too."""
        primary, other = (round(each * self.fanout) for each in self.method.fanouts(replicas))
        leaf_size = min(self.leaf_size, max(32, round(shard_rows * replicas) // 40))
        return replace(self, fanout=primary, replica_fanout=max(other, 2), leaf_size=leaf_size)

    @property
    def set_size(self) -> int:
        """At the top level. A shard's are larger, since each shard seeks its own leaders."""
        return (32 if self.replica_fanout else 8) * self.leaf_size

    def bytes_per_row(self, point_bytes: int, inner_product: bool) -> int:
        """At the peak of a subgraph's build."""
        lists = 8 * self.method.slots(self) + inner_product * 16 * (self.degree + 7)
        memberships = self.fanout * (12 + 4 * self.second_fanout * (1 + self.carvings))
        return int(2 * point_bytes + lists + memberships + 80)


class Roles(NamedTuple):
    """Why each row is in a shard."""

    primary: Array  # it lies in the shard
    near: Array  # it lies in or near the shard. The others join no leaf.
    in_global_sample: Array


class Shard(NamedTuple):
    """A shard's rows, on the device."""

    points: QuantizedVectors
    scale: float  # of the quantizer that made the points
    norms: Array | None  # under inner product, where the points are only directions
    labels: Array  # the top-level leaders that each row joins here; -1 pads
    primary: Array  # whether this is the row's primary shard, which must make it reachable
    in_global_sample: Array

    @classmethod
    def of(
        cls,
        kernels: Kernels,
        points: QuantizedVectors,
        scale: float,
        norms: Array | None,
        config: GraphConfig,
        rng: np.random.Generator,
        roles: Roles,
    ) -> Shard:
        joining = [
            (roles.primary, config.fanout),
            (roles.near & ~roles.primary, config.replica_fanout),
        ]
        labels = join_leaders(kernels, points, joining, config.set_size, config.even_leaves, rng)
        return cls(points, scale, norms, labels, roles.primary, roles.in_global_sample)

    @classmethod
    def standalone(
        cls,
        kernels: Kernels,
        points: QuantizedVectors,
        scale: float,
        norms: Array | None,
        config: GraphConfig,
        rng: np.random.Generator,
    ) -> Shard:
        """For a small graph of only these rows."""
        everyone, sampled = kernels.xp.ones(points.size, bool), rng.permutation(points.size)
        roles = Roles(everyone, everyone, kernels.put(sampled < GLOBAL_SAMPLE_ROWS))
        return cls.of(kernels, points, scale, norms, config, rng, roles)

    @property
    def primaries(self) -> int:
        return int(self.primary.sum())

    def working_order(self, kernels: Kernels) -> Array:
        """Primary rows first. Then by leader, so a leaf is close in memory; or longest first."""
        xp = kernels.xp
        if self.norms is None:
            keys = self.labels[:, 0].astype(np.int16)  # for a radix sort
            order = xp.argsort(keys, kind="stable").astype(np.int32)
        else:
            order = self.longest_first(kernels)
        return xp.concatenate([order[self.primary[order]], order[~self.primary[order]]])

    def longest_first(self, kernels: Kernels) -> Array:
        assert self.norms is not None
        return kernels.xp.argsort(-self.norms, kind="stable").astype(np.int32)

    def take(self, kernels: Kernels, rows: Array) -> Shard:
        points, norms = kernels.take(self.points, rows), self.norms
        masks = self.primary[rows], self.in_global_sample[rows]
        norms = None if norms is None else norms[rows]
        return Shard(points, self.scale, norms, self.labels[rows], *masks)


class TreeLimits(NamedTuple):
    """For the spanning tree that makes a shard's primary rows reachable."""

    root: int
    room: Array  # how many edges each row may keep, beside those that are pinned on it later
    cuts_lists: bool = True  # if not, `room` limits only the tree


class ShardContext(NamedTuple):
    kernels: Kernels
    shard: Shard  # in working order
    config: GraphConfig
    rng: np.random.Generator
    tree: TreeLimits | None = None  # None where no row has to be reachable

    @property
    def points(self) -> QuantizedVectors:
        return self.shard.points


class Subgraph(NamedTuple):
    edges: Edges
    parents: Array | None = None  # each row's in the spanning tree, or a negative number


def add_to_each(kernels: Kernels, lists: Edges, more: Edges | None, first_id: int = 0) -> None:
    """Adds to each row's list its list in `more`."""
    if more is not None:
        kernels.add_edges(lists, kernels.xp.arange(len(lists), dtype=np.int32), more, first_id)
