"""Each row's nearest in all the leaves that it is in."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import starmap

from ..arrays import Groups, QuantizedVectors
from ..packed_edges import Edges
from .edges import add_edges, empty_lists
from .nearest import nearest


def nearest_in_leaves(
    points: QuantizedVectors, leaves: Sequence[Groups], k: int, width: int
) -> Edges:
    lists, slots = empty_lists(points.size, width), k + 1  # one is the row itself
    for batch in leaves:
        for some in starmap(batch.cut, batch.batches_for_nearest(slots)):
            add_edges(lists, some.members, nearest(points, some, points, some, slots))
    return lists
