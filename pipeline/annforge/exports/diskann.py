"""DiskANN's in-memory index: the graph, the vectors and their metadata, under the prefix `ann`."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import notice
from ..kernels import active_kernels
from ..kernels.arrays import NO_ID, Host
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.metrics import as_compared
from ..storage.files import Place
from ..storage.index import Manifest, StoredIndex
from ..storage.pivots import matrix_header
from .format import Contents, Export, Format

PREFIX = "ann"
GRAPHS = ("vamana", "cagra")
MOST_ROWS = 2**31 - 1
_DTYPES, _METRICS = ("float32", "int8", "uint8"), ("l2", "ip", "cosine")  # in DiskANN's order


class DiskannOptions(Settings):
    include_dataset: bool = Field(True, description="DiskANN: write the vectors as ann.data.")


def stored_dtype(manifest: Manifest, bytes_allowed: bool) -> np.dtype[Any]:
    return np.dtype(manifest.dtype if bytes_allowed and manifest.dtype in _DTYPES else "float32")


def stored_rows(rows: Host, metric: str, dtype: np.dtype[Any]) -> Host:
    """DiskANN expects float rows to be unit length under cosine, and leaves 8-bit rows alone."""
    if dtype != np.float32 or metric != "cosine":
        return rows.astype(dtype, copy=False)
    kernels = active_kernels()
    return kernels.get(as_compared(kernels, rows, metric))


def metadata(manifest: Manifest, dtype: np.dtype[Any]) -> Iterator[bytes]:
    codes = _DTYPES.index(dtype.name), _METRICS.index(manifest.metric)
    yield struct.pack("<4Q", *codes, manifest.rows, manifest.dim)


def _graph(index: StoredIndex) -> Iterator[bytes | Host]:
    known = index.manifest.statistics
    size = 24 + 4 * (index.manifest.rows + known["edges"])
    yield struct.pack("<QIIQ", size, known["largest_degree"], known["entry"], 0)
    for lists in index.arrays.stream("graph"):
        records = np.empty((len(lists), 1 + lists.shape[1]), np.uint32)
        records[:, 0], records[:, 1:] = (lists != NO_ID).sum(axis=1), lists
        yield records[records != NO_ID]


def _data(index: StoredIndex, dtype: np.dtype[Any]) -> Iterator[bytes | Host]:
    yield matrix_header(index.manifest.rows, index.manifest.dim)
    for rows in index.arrays.stream("vectors"):
        yield stored_rows(rows, index.manifest.metric, dtype)


class Diskann(Format[DiskannOptions]):
    name, kinds, options, most_rows = "diskann", GRAPHS, DiskannOptions, MOST_ROWS

    def check(self, manifest: Manifest, options: DiskannOptions) -> None:
        super().check(manifest, options)
        if manifest.rows == 1:
            notice("diskannpy loads a graph of one row only as diskann-ssd, since it has no edge")

    def plan(self, export: Export, options: DiskannOptions) -> Plan:
        manifest = export.manifest
        dtype = stored_dtype(manifest, bytes_allowed=manifest.metric != "ip")
        files: dict[str, Contents] = {
            PREFIX: partial(_graph, export.index),
            f"{PREFIX}_metadata.bin": partial(metadata, manifest, dtype),
        }
        if options.include_dataset:
            files[f"{PREFIX}.data"] = partial(_data, export.index, dtype)
        row_bytes = 4 * max(manifest.dim, manifest.params["graph_degree"])
        return [export.files_stage("write diskann", files | export.id_file(), row_bytes)]

    def how_to_open(self, folder: Place, manifest: Manifest) -> str:
        return (
            "import diskannpy\n"
            f"index = diskannpy.StaticMemoryIndex({str(folder)!r}, num_threads=0,\n"
            "                                    initial_search_complexity=100)\n"
            "ids, distances = index.search(query, k_neighbors=10, complexity=100)"
        )


FORMAT = Diskann()
