"""`nearest` by cuBLAS, for any points and any k.

Groups are cut into tiles, tiles are padded to a few shapes, and all of one shape are multiplied
as a batch. 8-bit points are exact in half precision, so theirs run on tensor cores.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cupy
import numpy as np

from ..arrays import NO_EDGE, Array, Groups, Host, QuantizedVectors, split_ranges
from ..packed_edges import Edges
from .launch import launch, launch_warps, spill_bytes, thread_each
from .memory import in_tiles
from .products import products
from .transfer import put

_HEIGHTS = np.array([32, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048])
_MOST_QUERIES, _MOST_TARGETS = 1024, 2048
_FEW = 8  # neighbours that a thread keeps in registers
_TEAM = 4  # threads that gather one row


class _Side(NamedTuple):
    """The queries or the targets of a batch."""

    points: QuantizedVectors
    members: Array
    ranges: Array  # of members, for each tile
    height: int

    @property
    def tile_bytes(self) -> int:
        return self.height * 4 * (self.points.values.shape[1] + 1)

    def gather(self, start: int, stop: int) -> tuple[Array, Array]:
        """The padded operand of some tiles, and its squared norms."""
        values, shape = self.points.values, (stop - start, self.height)
        dtype = np.float16 if values.dtype == np.int8 else np.float32
        operand, norms = cupy.empty((*shape, values.shape[1]), dtype), cupy.empty(shape, np.float32)
        launch(
            "gather_operand", thread_each(_TEAM * norms.size), values, values.shape[1],
            self.members, self.ranges[start:stop], self.height, operand, norms,
        )  # fmt: skip
        return operand, norms


def tiled_nearest(
    queries: QuantizedVectors,
    query_groups: Groups,
    targets: QuantizedVectors,
    target_groups: Groups,
    k: int,
    weights: Array | None = None,
) -> Edges:
    edges = cupy.full((len(query_groups.members), k), NO_EDGE, np.uint64)
    shared = queries is targets and query_groups.members is target_groups.members
    for ranges, heights in _batches(query_groups, target_groups):
        on_device = put(ranges)
        asking = _Side(queries, query_groups.members, on_device[0], heights[0])
        among = _Side(targets, target_groups.members, on_device[1], heights[1])
        _select(asking, asking if shared and np.array_equal(*ranges) else among, weights, edges)
    return Edges(edges)


def _batches(asking: Groups, among: Groups) -> Iterator[tuple[Host, list[int]]]:
    """Ranges as [side, tile, start or stop], and the sides' heights. No query is twice in one."""
    group, starts, stops = split_ranges(asking.starts, asking.stops, _MOST_QUERIES)
    for skipped in range(0, among.sizes.max(initial=0), _MOST_TARGETS):
        first = among.starts[group] + skipped
        last = np.minimum(first + _MOST_TARGETS, among.stops[group])
        ranges = np.stack([[starts, stops], [first, last]]).transpose(0, 2, 1)[:, first < last]
        shapes = np.searchsorted(_HEIGHTS, ranges[..., 1] - ranges[..., 0]).T
        for shape in np.unique(shapes, axis=0):
            yield ranges[:, (shapes == shape).all(axis=1)], _HEIGHTS[shape].tolist()


def _select(asking: _Side, among: _Side, weights: Array | None, edges: Array) -> None:
    k = edges.shape[1]

    def work(start: int, stop: int) -> None:
        queries, query_norms = asking.gather(start, stop)
        targets, norms = (queries, query_norms) if among is asking else among.gather(start, stop)
        rest = (
            stop - start, asking.ranges[start:stop], query_norms, asking.height,
            among.members, among.ranges[start:stop], norms, among.height, weights, k, edges,
        )  # fmt: skip
        if k <= _FEW:
            launch("select_few", thread_each(query_norms.size), products(targets, queries), *rest)
        else:
            launch_warps("select_many", query_norms.size, k, products(queries, targets), *rest)

    tile_bytes = (
        asking.tile_bytes + among.tile_bytes + asking.height * (4 * among.height + spill_bytes(k))
    )
    in_tiles(work, len(asking.ranges), tile_bytes)
