"""IndexHNSW, with our graph as its lowest level."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...kernels.arrays import Host
from ..format import Export, Part
from ..levels import EF_CONSTRUCTION, Levels, UpperLists
from .fields import count, index_header, vector
from .storage import RowStorage


def hnsw_parts(levels: Levels, storage: RowStorage, ef_search: int) -> list[Part]:
    export, manifest, upper = levels.export, levels.export.manifest, levels.degree
    degree, top = manifest.params["graph_degree"], len(levels.sizes)
    shares = float(upper) ** -np.arange(32.0)
    chances = (shares * (1 - 1 / upper))[(shares > 1e-9) | (np.arange(32) <= top)]  # for new rows
    slots = np.append(0, degree + upper * np.arange(len(chances))).astype(np.int32)
    total = manifest.rows * degree + sum(levels.sizes) * upper
    entry = manifest.statistics["entry"]
    ending = struct.pack("<5i", entry, top, EF_CONSTRUCTION, ef_search, 1)
    head = index_header(storage.graph_tag, manifest)
    return [
        Part.of(head, vector(chances), vector(slots), count(manifest.rows)),
        export.rows_part(4, partial(_level_counts, levels)),
        Part.of(count(manifest.rows + 1), count(0)),
        export.rows_part(8, partial(_ends, levels)),
        Part.of(count(total)),
        levels.part(4 * degree, 4 * upper, partial(_edges, export)).reading(export.index, "graph"),
        Part.of(ending),
        *storage.parts(),
    ]


def _level_counts(levels: Levels, start: int, stop: int) -> Iterator[Host]:
    for first, last in levels.export.manifest.blocks.cover(start, stop):
        yield np.diff(levels.lists_before(np.arange(first, last + 1))).astype(np.int32) + 1


def _ends(levels: Levels, start: int, stop: int) -> Iterator[Host]:
    manifest = levels.export.manifest
    for block in manifest.blocks.cover(start, stop):
        rows = np.arange(*block) + 1
        yield rows * manifest.params["graph_degree"] + levels.degree * levels.lists_before(rows)


def _edges(export: Export, upper: UpperLists, start: int, stop: int) -> Iterator[Host]:
    for first, last, (graph,) in export.stream(["graph"], start, stop):
        heights, lists = upper.within(first, last)
        after = np.repeat(np.arange(1, len(graph) + 1), heights * lists.shape[1])
        yield np.insert(graph.view(np.int32).ravel(), after * graph.shape[1], lists.ravel())
