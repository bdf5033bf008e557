"""An hnswlib index file, with our graph as its lowest level."""

from __future__ import annotations

import math
import struct
from functools import partial

import numpy as np

from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..storage.files import Location
from ..storage.index import Manifest
from .diskann import GRAPHS, MOST_ROWS, counted, float_rows
from .faiss.hnsw import level_parts
from .format import Export, Format, NoOptions, Part
from .levels import EF_CONSTRUCTION, EF_SEARCH, Levels

FILE = "index.bin"


def _records(export: Export, start: int, stop: int) -> Host:
    index, ids = export.index, export.ids
    labels = ids.read(start, stop)[:, None] if ids.are_other_numbers else np.c_[start:stop]
    links = counted(index.arrays.read("graph", start, stop))
    fields = links, float_rows(index, start, stop), labels
    return np.concatenate([field.view(np.uint32) for field in fields], axis=1)


def _upper_lists(levels: Levels, start: int, stop: int) -> Host:
    words = levels.heights(start, stop).astype(np.uint32) * (levels.degree + 1)
    after = np.repeat(np.arange(1, len(words) + 1), words)
    return np.insert(4 * words, after, counted(levels.lists(start, stop)).ravel())


class Hnswlib(Format[NoOptions]):
    name, kinds, options, most_rows = "hnswlib", GRAPHS, NoOptions, MOST_ROWS

    def plan(self, export: Export, options: NoOptions) -> Plan:
        manifest, levels = export.manifest, Levels(export)
        degree, upper = manifest.params["graph_degree"], levels.degree
        links = 4 + 4 * degree
        size = links + 4 * manifest.dim + 8
        top, entry = len(levels.sizes), manifest.statistics["entry"]
        header = struct.pack("<6Q", 0, manifest.rows, manifest.rows, size, size - 8, links)
        header += struct.pack("<iI3Q", top, entry, upper, degree, upper)
        header += struct.pack("<dQ", 1 / math.log(upper), EF_CONSTRUCTION)
        parts = [
            Part.of(header),
            *export.row_parts(size, partial(_records, export)),
            *level_parts(levels, 4, 4 * (upper + 1), partial(_upper_lists, levels)),
        ]
        files = {FILE: parts, **export.id_file(only_text=True)}
        peak = 4 * manifest.block_rows * size
        return [*levels.stages(), *export.write_stages("write hnswlib", files, peak)]

    def how_to_open(self, folder: Location, manifest: Manifest) -> str:
        return (
            "import hnswlib\n"
            f"index = hnswlib.Index({manifest.metric!r}, {manifest.dim})\n"
            f"index.load_index({str(folder / FILE)!r})\n"
            f"index.set_ef({manifest.search.get('search_width', EF_SEARCH)})\n"
            f"ids, distances = index.knn_query(query, k=min(10, {manifest.rows}))\n"
            "ids = ids.view('int64')  # hnswlib's labels are unsigned"
        )


FORMAT = Hnswlib()
