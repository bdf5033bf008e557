"""A k-nearest-neighbour graph as plain arrays."""

from __future__ import annotations

from functools import partial

from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..storage.files import Location
from ..storage.index import Manifest, StoredIndex
from .diskann import MOST_ROWS
from .format import Export, Files, Format, NoOptions

_FILES = ("neighbors.npy", "neighbours", "<i4"), ("distances.npy", "distances", "<f4")


def _columns(index: StoredIndex, name: str, width: int, start: int, stop: int) -> Host:
    return index.arrays.read(name, start, stop)[:, :width]


class Knn(Format[NoOptions]):
    name, kinds, options, most_rows = "knn", ("nn-descent",), NoOptions, MOST_ROWS

    def plan(self, export: Export, options: NoOptions) -> Plan:
        manifest, index = export.manifest, export.index
        width = min(manifest.params["graph_degree"], manifest.rows - 1)  # the rest is padding
        files: Files = {
            file: export.npy_parts(
                (manifest.rows, width), dtype, partial(_columns, index, name, width)
            )
            for file, name, dtype in _FILES
        }
        peak = 16 * manifest.block_rows * manifest.params["graph_degree"]
        return export.write_stages("write knn", files | export.id_file(), peak)

    def how_to_open(self, folder: Location, manifest: Manifest) -> str:
        return (
            "import numpy\n"
            f"ids = numpy.load({str(folder / 'neighbors.npy')!r})\n"
            f"distances = numpy.load({str(folder / 'distances.npy')!r})"
        )


FORMAT = Knn()
