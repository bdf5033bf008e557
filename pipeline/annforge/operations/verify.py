"""Checks an index or an export, and names what is damaged."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import DamagedIndexError
from ..kernels.arrays import NO_ID, Host, ceil_div
from ..runtime.budget import Budget
from ..storage.damage import export_damage, index_damage
from ..storage.export_folder import RECORD
from ..storage.files import PathLike, location_of, names_in
from ..storage.ids import Ids, buckets_of
from ..storage.index import StoredIndex, open_index
from ..storage.lists import Lists

_FRONTIER_ROWS = 2**15


def verify(path: PathLike, budget: Budget) -> dict[str, Any]:
    place = location_of(path)
    if RECORD in names_in(place):
        what, problems = "export", export_damage(place)
    else:
        try:
            index = open_index(place)
            what, problems = "index", index_damage(index) or list(_unsound(index, budget.on_host))
        except DamagedIndexError as error:
            what, problems = "index", [str(error)]
    return {"path": str(place), "what": what, "ok": not problems, "problems": problems}


def _unsound(index: StoredIndex, room: int) -> Iterator[str]:
    arrays, rows = index.arrays, index.manifest.rows
    if "list_rows" in arrays:
        lists, seen = Lists.stored(arrays), np.zeros(ceil_div(rows, 8), np.uint8)
        for block in arrays.blocks:
            held = lists.read(["list_rows"], *block)["list_rows"].ravel()
            _mark(seen, held[(held >= 0) & (held < rows)])
        if missing := rows - _count(seen):
            yield f"{missing:,} rows are in no list"
    if index.manifest.ids:
        passes = ceil_div(4 * Ids(index).shown_dtype.itemsize * rows, max(room, 2**20))
        for share in range(passes):
            own = (ids[buckets_of(ids, passes) == share] for ids in Ids(index).stream())
            ids = np.sort(np.concatenate(list(own)))
            yield from (f"the id {id_} is there twice" for id_ in ids[1:][ids[1:] == ids[:-1]][:3])
    if "graph" in arrays:
        if any(((edges >= rows) & (edges != NO_ID)).any() for edges in arrays.stream("graph")):
            yield "the graph has edges to rows that do not exist"
        elif lost := rows - _reached(index, room):
            yield f"{lost:,} rows cannot be reached from the graph's entry"


def _reached(index: StoredIndex, room: int) -> int:
    """Sweeps over as much of the graph as fits at a time, with two bits for each row."""
    manifest = index.manifest
    segments = manifest.blocks.spans(room // (8 * manifest.params["graph_degree"]))
    seen, expanded = (np.zeros(ceil_div(manifest.rows, 8), np.uint8) for _ in range(2))
    _mark(seen, np.array([manifest.statistics["entry"]]))
    while (seen != expanded).any():
        for start, stop in segments:
            frontier = np.arange(start, stop)
            frontier = frontier[_marked(seen, frontier) & ~_marked(expanded, frontier)]
            graph = index.arrays.read("graph", start, stop) if len(frontier) else None
            while graph is not None and len(frontier):
                rows, frontier = frontier[:_FRONTIER_ROWS], frontier[_FRONTIER_ROWS:]
                ends = graph[rows - start].ravel()
                ends = ends[ends != NO_ID].astype(np.int64)
                ends = np.unique(ends[~_marked(seen, ends)])
                _mark(expanded, rows)
                _mark(seen, ends)
                frontier = np.append(frontier, ends[(ends >= start) & (ends < stop)])
    return _count(seen)


def _mark(bits: Host, rows: Host) -> None:
    np.bitwise_or.at(bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))


def _marked(bits: Host, rows: Host) -> Host:
    return bits[rows >> 3] >> (rows & 7).astype(np.uint8) & 1 == 1


def _count(bits: Host) -> int:
    return int(np.bitwise_count(bits).sum())
