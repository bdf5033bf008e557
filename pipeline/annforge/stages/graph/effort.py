"""How a shard's graph is built, and how hard the carving works."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...kernels import Kernels
from ...kernels.arrays import Array, Groups, QuantizedVectors


class Site(NamedTuple):
    """The distinct rows of a shard, as a method sees them."""

    kernels: Kernels
    points: QuantizedVectors
    home: Array
    landmarks: Array
    leaves: Callable[[], list[Groups]]
    rng: np.random.Generator


class Method(Protocol):
    def edges(self, site: Site, effort: Effort) -> Array:
        """Ranked lists."""

    def slots(self, effort: Effort) -> int:
        """The most keys that it holds for a row."""


@dataclass(frozen=True)
class Effort:
    method: Method
    degree: int
    alpha: float
    fanout: int  # top-level leaders that a row joins
    second_fanout: int  # and within each of their sets
    carvings: float
    leaf_size: int  # the mean that carving aims for

    @classmethod
    def like_insertion(
        cls,
        method: Method,
        rows: int,
        degree: int,
        alpha: float,
        visited_size: int,
        carvings: float,
    ) -> Effort:
        """A row joins 22 leaves for a visited_size of 64, and 40 for 128. More gains ever less."""
        thorough = visited_size > 64  # such a graph is wanted for the last hundredth of recall
        leaves = max(8, round(math.sqrt((12.5 if thorough else 8) * visited_size)))
        fanout = min(leaves // 2, 24)
        leaf_size = max(4, min(256, rows // 16))  # a small set needs its leaves to differ too
        return cls(
            method, degree, alpha, fanout, min(round(leaves / fanout), 16), carvings, leaf_size
        )

    @property
    def leaf_neighbours(self) -> int:
        """More would add only short edges, which pruning drops again."""
        return max(3, min(self.degree // 12, 6))

    @property
    def candidates(self) -> int:
        """Forward edges kept for pruning. As many reverse edges join them."""
        return max(self.degree, min(self.fanout * self.second_fanout * 3 // 2, 128), 32)

    def bytes_per_row(self, point_bytes: int, inner_product: bool) -> int:
        """At the peak of a shard's build."""
        lists = 8 * self.method.slots(self) + inner_product * 16 * (self.degree + 7)
        memberships = self.fanout * (12 + 4 * self.second_fanout * (1 + self.carvings))
        return int(2 * point_bytes + lists + memberships + 80)
