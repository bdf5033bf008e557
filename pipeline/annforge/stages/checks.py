"""The stages of `verify` that look at what an index holds. Each task returns a list of problems."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..kernels.arrays import NO_ID, Host, ceil_div
from ..runtime.plan import Plan, Stage
from ..storage.ids import Ids, buckets_of
from ..storage.index import StoredIndex
from ..storage.lists import Lists

_FRONTIER_ROWS = 2**15
_LEAST_BYTES = 2**20


def id_checks(index: StoredIndex, memory_bytes: int) -> Plan:
    """No id repeats. Each task sorts the ids of one hash bucket."""
    if not index.manifest.ids or not index.manifest.rows:
        return []
    needed = 4 * Ids(index).shown_dtype.itemsize * index.manifest.rows
    buckets = ceil_div(needed, max(memory_bytes, _LEAST_BYTES))
    task = partial(_repeated_ids, index, buckets)
    return [Stage.on_host("verify ids", task, buckets, min(needed, memory_bytes))]


def list_checks(index: StoredIndex, memory_bytes: int) -> Plan:
    """Every row is in an inverted list."""
    needed = index.manifest.rows // 4 + 64 * index.manifest.block_rows
    task = partial(_unlisted_rows, index)
    return [Stage.on_host("verify lists", task, 1, min(needed, memory_bytes))]


def graph_checks(index: StoredIndex, memory_bytes: int) -> Plan:
    """Every edge leads to a row, and every row can be reached from the entry point."""
    needed = 32 * index.manifest.params["graph_degree"] * index.manifest.rows
    task = partial(_graph_problems, index, memory_bytes)
    return [Stage.on_host("verify graph", task, 1, min(needed, memory_bytes))]


def _repeated_ids(index: StoredIndex, buckets: int, bucket: int) -> list[str]:
    by_block = [ids[buckets_of(ids, buckets) == bucket] for ids in Ids(index).stream()]
    ids = np.sort(np.concatenate(by_block))
    return [f"the id {id_} is there twice" for id_ in ids[1:][ids[1:] == ids[:-1]][:3]]


def _unlisted_rows(index: StoredIndex, _: int) -> list[str]:
    rows, lists = index.manifest.rows, Lists.stored(index.arrays)
    seen = _RowSet(rows)
    for block in index.manifest.blocks:
        listed = lists.read(["list_rows"], *block)["list_rows"].ravel()
        seen.add(listed[(listed >= 0) & (listed < rows)])
    missing = rows - len(seen)
    return [f"{missing:,} rows are in no list"] if missing else []


def _graph_problems(index: StoredIndex, memory_bytes: int, _: int) -> list[str]:
    rows = index.manifest.rows
    if any(((edges >= rows) & (edges != NO_ID)).any() for edges in index.arrays.stream("graph")):
        return ["the graph has edges to rows that do not exist"]
    lost = rows - _count_reachable(index, memory_bytes)
    return [f"{lost:,} rows cannot be reached from the graph's entry"] if lost else []


def _count_reachable(index: StoredIndex, memory_bytes: int) -> int:
    """A breadth-first search that sweeps over as much of the graph as fits at a time."""
    manifest = index.manifest
    spans = manifest.blocks.spans(memory_bytes // (8 * manifest.params["graph_degree"]))
    seen, expanded = _RowSet(manifest.rows), _RowSet(manifest.rows)
    seen.add(np.array([manifest.statistics["entry"]]))
    while len(expanded) < len(seen):
        for start, stop in spans:
            frontier = np.arange(start, stop)
            frontier = frontier[seen.has(frontier) & ~expanded.has(frontier)]
            graph = index.arrays.read("graph", start, stop) if len(frontier) else None
            while graph is not None and len(frontier):
                rows, frontier = frontier[:_FRONTIER_ROWS], frontier[_FRONTIER_ROWS:]
                ends = graph[rows - start].ravel()
                ends = ends[ends != NO_ID].astype(np.int64)
                ends = np.unique(ends[~seen.has(ends)])
                expanded.add(rows)
                seen.add(ends)
                frontier = np.append(frontier, ends[(ends >= start) & (ends < stop)])
    return len(seen)


class _RowSet:
    """One bit for each row."""

    def __init__(self, rows: int) -> None:
        self._bits = np.zeros(ceil_div(rows, 8), np.uint8)

    def __len__(self) -> int:
        return int(np.bitwise_count(self._bits).sum())

    def add(self, rows: Host) -> None:
        np.bitwise_or.at(self._bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))

    def has(self, rows: Host) -> Host:
        return self._bits[rows >> 3] >> (rows & 7).astype(np.uint8) & 1 == 1
