"""IndexHNSWFlat, with our graph as its lowest level."""

from __future__ import annotations

import struct
from functools import partial

import numpy as np

from ...kernels.arrays import Host
from ..format import Part, RowContents
from ..levels import EF_CONSTRUCTION, EF_SEARCH, Levels
from .fields import count, flat_parts, index_header, vector


def hnsw_parts(levels: Levels) -> list[Part]:
    export, manifest, upper = levels.export, levels.export.manifest, levels.degree
    degree, top = manifest.params["graph_degree"], len(levels.sizes)
    shares = float(upper) ** -np.arange(32.0)
    chances = (shares * (1 - 1 / upper))[(shares > 1e-9) | (np.arange(32) <= top)]  # for new rows
    slots = np.append(0, degree + upper * np.arange(len(chances))).astype(np.int32)
    total = manifest.rows * degree + sum(levels.sizes) * upper
    entry, ef_search = manifest.statistics["entry"], manifest.search.get("search_width", EF_SEARCH)
    ending = struct.pack("<5i", entry, top, EF_CONSTRUCTION, ef_search, 1)
    head = index_header(b"IHNf", manifest)
    return [
        Part.of(head, vector(chances), vector(slots), count(manifest.rows)),
        *export.row_parts(4, partial(_level_counts, levels)),
        Part.of(count(manifest.rows + 1), count(0)),
        *export.row_parts(8, partial(_ends, levels)),
        Part.of(count(total)),
        *level_parts(levels, 4 * degree, 4 * upper, partial(_edges, levels)),
        Part.of(ending),
        *flat_parts(export),
    ]


def level_parts(
    levels: Levels, row_bytes: int, list_bytes: int, contents: RowContents
) -> list[Part]:
    """A row takes `row_bytes`, and `list_bytes` more for each upper level that it is in."""
    total = levels.export.manifest.rows * row_bytes + sum(levels.sizes) * list_bytes
    return levels.export.uneven_parts(
        total, contents, partial(_size, levels, row_bytes, list_bytes)
    )


def _size(levels: Levels, row_bytes: int, list_bytes: int, start: int, stop: int) -> int:
    first, last = levels.lists_before(np.array([start, stop])).tolist()
    return (stop - start) * row_bytes + (last - first) * list_bytes


def _level_counts(levels: Levels, start: int, stop: int) -> Host:
    return levels.heights(start, stop) + 1


def _ends(levels: Levels, start: int, stop: int) -> Host:
    rows, degree = np.arange(start, stop) + 1, levels.export.manifest.params["graph_degree"]
    return rows * degree + levels.degree * levels.lists_before(rows)


def _edges(levels: Levels, start: int, stop: int) -> Host:
    graph = levels.export.index.arrays.read("graph", start, stop).view(np.int32)
    after = np.repeat(np.arange(1, len(graph) + 1), levels.heights(start, stop) * levels.degree)
    return np.insert(graph.ravel(), after * graph.shape[1], levels.lists(start, stop).ravel())
