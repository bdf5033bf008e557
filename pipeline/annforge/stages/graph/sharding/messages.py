"""A shard's edges on their way to the merge: with no empty slots, and with short keys."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Array
from ....kernels.packed_edges import Edges
from ....storage.blocks import Blocks
from ....storage.scratch import Arrays

BYTES_PER_LIST = 6  # its node's id, and its length
EDGES_AT_A_TIME = 2**18
_COLUMNS = "ids", "lengths", "targets", "keys"


class NodeEdges(NamedTuple):
    ids: Array  # int32
    edges: Edges  # a list for each id


def edge_messages(
    kernels: Kernels, parts: list[NodeEdges], spans: Blocks, key_type: Any
) -> Iterator[Arrays]:
    """One for each span. The ids of each part are in the order of their spans."""
    ends = kernels.put(np.array([0, *(stop for _, stop in spans)], np.int32))
    bounds = [kernels.get(kernels.xp.searchsorted(ids, ends)).tolist() for ids, _ in parts]
    for span in range(len(spans)):
        cuts = (slice(*each[span : span + 2]) for each in bounds)
        yield _joined(
            _message(kernels, ids[cut], edges[cut], key_type)
            for (ids, edges), cut in zip(parts, cuts, strict=True)
        )


def received_edges(kernels: Kernels, messages: Iterable[Arrays]) -> Iterator[NodeEdges]:
    """In batches. Each edge is a list of its own, so ids repeat."""
    for batch in _batches(messages):
        ids, lengths, targets, keys = map(kernels.put, itemgetter(*_COLUMNS)(batch))
        sources = kernels.xp.repeat(ids, lengths.astype(np.int64))
        for start, stop in Blocks(len(sources), 2 * EDGES_AT_A_TIME):
            edges = Edges.of_parts(kernels.xp, targets[start:stop], keys[start:stop])
            yield NodeEdges(sources[start:stop], edges)


def _message(kernels: Kernels, ids: Array, lists: Edges, key_type: Any) -> Arrays:
    filled = lists.is_filled()
    lengths, edges = filled.sum(axis=1, dtype=np.uint16), lists[filled]
    columns = ids[lengths > 0], lengths[lengths > 0], edges.ids, edges.keys(key_type)
    on_host = (kernels.get(kernels.xp.ascontiguousarray(each)) for each in columns)
    return dict(zip(_COLUMNS, on_host, strict=True))


def _batches(messages: Iterable[Arrays]) -> Iterator[Arrays]:
    waiting, edges = [], 0
    for message in messages:
        waiting.append(message)
        edges += len(message["targets"])
        if edges >= EDGES_AT_A_TIME:
            yield _joined(waiting)
            waiting, edges = [], 0
    if waiting:
        yield _joined(waiting)


def _joined(messages: Iterable[Arrays]) -> Arrays:
    first, *rest = messages
    if not rest:
        return first
    return {name: np.concatenate([each[name] for each in (first, *rest)]) for name in first}
