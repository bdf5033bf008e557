"""A k-nearest-neighbour graph as plain arrays."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..settings import Settings
from ..storage.files import Place
from ..storage.index import Manifest, StoredIndex
from ..storage.results import npy_header
from .diskann import MOST_ROWS
from .format import Contents, Export, Format


class KnnOptions(Settings):
    pass


def _array(index: StoredIndex, name: str) -> Iterator[bytes | Host]:
    """Without the columns that too few rows leave empty."""
    known = index.manifest
    width = min(known.params["graph_degree"], known.rows - 1)
    yield npy_header((known.rows, width), index.pieces[name][0].dtype)
    yield from (block[:, :width] for block in index.arrays.stream(name) if width)


class Knn(Format[KnnOptions]):
    name, kinds, options, most_rows = "knn", ("nn-descent",), KnnOptions, MOST_ROWS

    def plan(self, export: Export, options: KnnOptions) -> Plan:
        files: dict[str, Contents] = {
            "neighbors.npy": partial(_array, export.index, "neighbours"),
            "distances.npy": partial(_array, export.index, "distances"),
        }
        row_bytes = 4 * export.manifest.params["graph_degree"]
        return [export.files_stage("write knn", files | export.id_file(), row_bytes)]

    def how_to_open(self, folder: Place, manifest: Manifest) -> str:
        return (
            "import numpy\n"
            f"ids = numpy.load({str(folder / 'neighbors.npy')!r})\n"
            f"distances = numpy.load({str(folder / 'distances.npy')!r})"
        )


FORMAT = Knn()
