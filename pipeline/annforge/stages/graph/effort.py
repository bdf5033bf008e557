"""How hard the partition method works."""

from __future__ import annotations

import math
from dataclasses import dataclass

LEAF_NEIGHBOURS = 3  # more add short edges that pruning drops again


@dataclass(frozen=True)
class Effort:
    degree: int
    alpha: float
    fanout: int  # top-level leaders that a row joins
    second_fanout: int  # and within each of their sets
    carvings: float
    leaf_size: int  # the mean that carving aims for

    @classmethod
    def like_insertion(
        cls, rows: int, degree: int, alpha: float, visited_size: int, carvings: float
    ) -> Effort:
        """A row joins 32 leaves for a visited_size of 128. Like insertion, more gains ever less."""
        leaves = max(8, round(math.sqrt(8 * visited_size)))
        fanout = min(leaves // 2, 24)
        leaf_size = max(4, min(256, rows // 16))  # a small set needs its leaves to differ too
        return cls(degree, alpha, fanout, min(round(leaves / fanout), 16), carvings, leaf_size)

    @property
    def candidates(self) -> int:
        """Forward edges kept for pruning. As many reverse edges join them."""
        return max(self.degree * 3 // 4, min(self.fanout * self.second_fanout * 3 // 2, 128), 32)

    def bytes_per_row(self, point_bytes: int, inner_product: bool) -> int:
        """At the peak of a shard's build."""
        width = max(self.degree, self.candidates) + 7
        lists = 8 * width * (4 if inner_product else 2)
        memberships = self.fanout * (12 + 4 * self.second_fanout * (1 + self.carvings))
        return int(2 * point_bytes + lists + memberships + 120)
