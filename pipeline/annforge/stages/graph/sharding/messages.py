"""A shard's edges on their way to the merge: with no empty slots, and with short keys."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Host
from ....kernels.packed_edges import Edges
from ....storage.blocks import Blocks
from ....storage.scratch import Arrays

BYTES_PER_LIST = 6  # its node's id, and its length
EDGES_AT_A_TIME = 2**18


class NodeEdges(NamedTuple):
    ids: Host
    edges: Edges  # a list for each id


def edge_messages(
    kernels: Kernels, parts: list[NodeEdges], spans: Blocks, key_type: Any
) -> Iterator[Arrays]:
    """One for each span. The ids of each part rise."""
    bounds = [np.searchsorted(ids, [0, *(stop for _, stop in spans)]) for ids, _ in parts]
    for span in range(len(spans)):
        cuts = (slice(*each[span : span + 2]) for each in bounds)
        yield _joined(
            _message(kernels, ids[cut], edges[cut], key_type)
            for (ids, edges), cut in zip(parts, cuts, strict=True)
        )


def received_edges(kernels: Kernels, messages: Iterable[Arrays]) -> Iterator[NodeEdges]:
    """In batches. Each edge is a list of its own, so ids repeat."""
    for batch in _batches(messages):
        sources = np.repeat(batch["ids"], batch["lengths"])
        for start, stop in Blocks(len(sources), 2 * EDGES_AT_A_TIME):
            targets, keys = (kernels.put(batch[name][start:stop]) for name in ("targets", "keys"))
            yield NodeEdges(sources[start:stop], Edges.of_parts(kernels.xp, targets, keys))


def _message(kernels: Kernels, ids: Host, lists: Edges, key_type: Any) -> Arrays:
    xp, filled = kernels.xp, lists.is_filled()
    lengths, edges = kernels.get(filled.sum(axis=1, dtype=np.uint16)), lists[filled]
    return {
        "ids": ids[lengths > 0],
        "lengths": lengths[lengths > 0],
        "targets": kernels.get(xp.ascontiguousarray(edges.ids)),
        "keys": kernels.get(xp.ascontiguousarray(edges.keys(key_type))),
    }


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
