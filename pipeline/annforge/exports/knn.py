"""A k-nearest-neighbour graph as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.plan import Plan
from ..storage.files import Location
from ..storage.index import Manifest
from .diskann import MOST_ROWS
from .format import Export, ExportOptions, Files, Format

_FILES = ("neighbors.npy", "neighbours", "<i4"), ("distances.npy", "distances", "<f4")


class Knn(Format[ExportOptions]):
    name, kinds, options, most_rows = "knn", ("nn-descent",), ExportOptions, MOST_ROWS
    is_searched = False

    def files(self, export: Export, options: ExportOptions) -> Files:
        manifest = export.manifest
        width = min(manifest.params["graph_degree"], manifest.rows - 1)  # the rest is padding
        shape, unpadded = (manifest.rows, width), itemgetter(np.s_[:, :width])
        files = {
            file: export.npy_parts(shape, dtype, export.column(name, unpadded), name)
            for file, name, dtype in _FILES
        }
        return files | export.id_files(options)

    def plan(self, export: Export, options: ExportOptions) -> Plan:
        peak = 16 * export.manifest.block_rows * export.manifest.params["graph_degree"]
        return export.write_stages("write knn", self.files(export, options), peak)

    def check(self, manifest: Manifest, options: ExportOptions) -> None:
        super().check(manifest, options)
        if {"split", "partition_by"} & manifest.table.keys():
            raise InputError("a k-NN graph is not served, so it has no parts; build it without any")

    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        return (
            "import numpy\n"
            f"ids = numpy.load({str(folder / 'neighbors.npy')!r})\n"
            f"distances = numpy.load({str(folder / 'distances.npy')!r})"
        )


FORMAT = Knn()
