"""An hnswlib index file, with our graph as its lowest level."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..storage.columns import INTEGER_IDS
from ..storage.files import Location
from ..storage.index import Manifest
from .diskann import GRAPHS, MOST_ROWS, counted
from .engines import graphs
from .format import Export, ExportOptions, Files, Format, Part
from .levels import EF_CONSTRUCTION, Levels, UpperLists
from .rows import stored_rows

FILE = "index.bin"
_NODE_BYTES = 100  # in RAM, beside the file's: a lock, a pointer, and an entry in a map of labels
_LABEL_LOCK_BYTES = 40 * 2**16


def _record_bytes(manifest: Manifest) -> int:
    return 4 + 4 * manifest.params["graph_degree"] + 4 * manifest.dim + 8


def _records(export: Export, start: int, stop: int) -> Iterator[Host]:
    manifest, ids = export.manifest, export.ids
    names = ["vectors", "graph", *[INTEGER_IDS] * (manifest.ids == "int64")]
    for first, last, (vectors, lists, *own) in export.stream(names, start, stop):
        numbers = np.arange(first, last) if manifest.ids else ids.read(first, last)
        labels = own[0] if own else numbers[:, None]
        fields = counted(lists), stored_rows(vectors, manifest.metric, np.dtype(np.float32)), labels
        yield np.concatenate([field.view(np.uint32) for field in fields], axis=1)


def _upper_lists(manifest: Manifest, upper: UpperLists, start: int, stop: int) -> Iterator[Host]:
    for block in manifest.blocks.cover(start, stop):
        heights, lists = upper.within(*block)
        words = heights.astype(np.uint32) * (lists.shape[1] + 1)
        after = np.repeat(np.arange(1, len(words) + 1), words)
        yield np.insert(4 * words, after, counted(lists).ravel())


class Hnswlib(Format[ExportOptions]):
    name, kinds, options, most_rows = "hnswlib", GRAPHS, ExportOptions, MOST_ROWS

    def engine(self, export: Export, options: ExportOptions) -> graphs.Hnswlib:
        return graphs.Hnswlib(export, options)

    def files(self, export: Export, options: ExportOptions) -> Files:
        manifest, levels = export.manifest, Levels(export)
        degree, upper = manifest.params["graph_degree"], levels.degree
        links, size = 4 + 4 * degree, _record_bytes(manifest)
        top, entry = len(levels.sizes), manifest.statistics["entry"]
        header = struct.pack("<6Q", 0, manifest.rows, manifest.rows, size, size - 8, links)
        header += struct.pack("<iI3Q", top, entry, upper, degree, upper)
        header += struct.pack("<dQ", 1 / math.log(upper), EF_CONSTRUCTION)
        parts = [
            Part.of(header),
            export.rows_part(size, partial(_records, export), "vectors", "graph", INTEGER_IDS),
            levels.part(4, 4 * (upper + 1), partial(_upper_lists, manifest)),
        ]
        return {FILE: parts, **export.id_files(options, only_text=True)}

    def plan(self, export: Export, options: ExportOptions) -> Plan:
        manifest, levels, files = export.manifest, Levels(export), self.files(export, options)
        peak = 4 * manifest.block_rows * _record_bytes(manifest) + levels.nbytes
        return export.write_stages("write hnswlib", files, peak, levels.stages())

    def serving_bytes(
        self, manifest: Manifest, options: ExportOptions, sizes: dict[str, int]
    ) -> int:
        return sizes[FILE] + manifest.rows * _NODE_BYTES + _LABEL_LOCK_BYTES

    def ranks_by_score(self, metric: str) -> bool:
        return False

    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        return (
            "import hnswlib\n"
            f"index = hnswlib.Index({manifest.metric!r}, {manifest.dim})\n"
            f"index.load_index({str(folder / FILE)!r})\n"
            f"index.set_ef({settings['ef']})\n"
            f"ids, distances = index.knn_query(query, k=min(10, {manifest.rows}))\n"
            "ids = ids.view('int64')  # hnswlib's labels are unsigned"
        )


FORMAT = Hnswlib()
