"""DiskANN's in-memory index: the graph, the vectors and their metadata, under the prefix `ann`."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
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
from ..storage.files import Location
from ..storage.index import Manifest, StoredIndex
from ..storage.pivots import matrix_header
from .format import Export, Files, Format, Part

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


def counted(lists: Host) -> Host:
    """Each list after its length, with zeros in its unused slots."""
    used = lists.view(np.int32) >= 0
    return np.column_stack([used.sum(axis=1, dtype=np.uint32), lists.view(np.uint32) * used])


def stored_block(index: StoredIndex, dtype: np.dtype[Any], start: int, stop: int) -> Host:
    return stored_rows(index.arrays.read("vectors", start, stop), index.manifest.metric, dtype)


def float_rows(index: StoredIndex, start: int, stop: int) -> Host:
    return stored_block(index, np.dtype(np.float32), start, stop)


def matrix_parts(
    export: Export, width: int, dtype: Any, contents: Callable[[int, int], Host]
) -> list[Part]:
    header = Part.of(matrix_header(export.manifest.rows, width))
    return [header, *export.row_parts(width * np.dtype(dtype).itemsize, contents)]


def _records(index: StoredIndex, start: int, stop: int) -> Host:
    """Each node's degree, and then its neighbours."""
    lists = index.arrays.read("graph", start, stop)
    records = np.column_stack([(lists != NO_ID).sum(axis=1, dtype=np.uint32), lists])
    return records[records != NO_ID]


def _record_bytes(index: StoredIndex, start: int, stop: int) -> int:
    blocks = index.manifest.blocks.cover(start, stop)
    edges = (int(np.count_nonzero(index.arrays.read("graph", *each) != NO_ID)) for each in blocks)
    return 4 * (stop - start + sum(edges))


def _graph(export: Export) -> list[Part]:
    index, statistics = export.index, export.manifest.statistics
    size = 4 * (export.manifest.rows + statistics["edges"])
    header = struct.pack("<QIIQ", 24 + size, statistics["largest_degree"], statistics["entry"], 0)
    records = export.uneven_parts(size, partial(_records, index), partial(_record_bytes, index))
    return [Part.of(header), *records]


def search_lines(manifest: Manifest) -> str:
    """DiskANN's padding looks like an exact match. All rows are reachable, so this k gets none."""
    return (
        f"k = min(10, {manifest.rows})  # past its number of rows, DiskANN makes up ids\n"
        "ids, distances = index.search(query, k_neighbors=k, complexity=100)"
    )


class Diskann(Format[DiskannOptions]):
    name, kinds, options, most_rows = "diskann", GRAPHS, DiskannOptions, MOST_ROWS

    def check(self, manifest: Manifest, options: DiskannOptions) -> None:
        super().check(manifest, options)
        if manifest.rows == 1:
            notice("diskannpy loads a graph of one row only as diskann-ssd, since it has no edge")

    def plan(self, export: Export, options: DiskannOptions) -> Plan:
        manifest = export.manifest
        dtype = stored_dtype(manifest, bytes_allowed=manifest.metric != "ip")
        peak = 16 * manifest.block_rows * max(manifest.dim, manifest.params["graph_degree"])
        files: Files = {
            PREFIX: _graph(export),
            f"{PREFIX}_metadata.bin": partial(metadata, manifest, dtype),
        }
        if options.include_dataset:
            rows = partial(stored_block, export.index, dtype)
            files[f"{PREFIX}.data"] = matrix_parts(export, manifest.dim, dtype, rows)
        return export.write_stages("write diskann", files | export.id_file(), peak)

    def how_to_open(self, folder: Location, manifest: Manifest) -> str:
        return (
            "import diskannpy\n"
            f"index = diskannpy.StaticMemoryIndex({str(folder)!r}, num_threads=0,\n"
            "                                    initial_search_complexity=100)\n"
            f"{search_lines(manifest)}"
        )


FORMAT = Diskann()
