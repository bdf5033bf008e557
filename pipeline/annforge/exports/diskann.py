"""DiskANN's in-memory index: the graph, the vectors and their metadata, under the prefix `ann`."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import notice
from ..kernels.arrays import NO_ID, Host, round_up
from ..runtime.plan import Plan, Stage
from ..storage.costs import FREE, Cost
from ..storage.files import Location
from ..storage.index import Manifest
from ..storage.pivots import matrix_header
from .diskann_labels import label_files
from .engines.graphs import DiskannInMemory
from .format import Export, ExportOptions, Files, Format
from .parts import Contents, Part, trimmed
from .rows import stored_rows

PREFIX = "ann"
GRAPHS = ("vamana", "cagra")
MOST_ROWS = 2**31 - 1
_DTYPES, _METRICS = ("float32", "int8", "uint8"), ("l2", "ip", "cosine")  # in DiskANN's order
_NODE_BYTES = 100  # in RAM, beside its edges: a std::vector, its allocation and a lock
_MEASURED_BYTES = 2**27  # of the graph, by one task


class DiskannOptions(ExportOptions):
    include_dataset: bool = Field(True, description="DiskANN: write the vectors as ann.data.")


def stored_dtype(manifest: Manifest, bytes_allowed: bool) -> np.dtype[Any]:
    return np.dtype(manifest.dtype if bytes_allowed and manifest.dtype in _DTYPES else "float32")


def metadata(manifest: Manifest, dtype: np.dtype[Any]) -> list[Part]:
    codes = _DTYPES.index(dtype.name), _METRICS.index(manifest.metric)
    return [Part.of(struct.pack("<4Q", *codes, manifest.rows, manifest.dim))]


def counted(lists: Host) -> Host:
    """Each list after its length, with zeros in its unused slots."""
    signed, out = lists.view(np.int32), np.empty((len(lists), 1 + lists.shape[1]), np.int32)
    out[:, 0] = np.einsum("ij->i", signed >= 0, dtype=np.int32)
    np.maximum(signed, 0, out=out[:, 1:])
    return out.view(np.uint32)


def stored_vectors(export: Export, dtype: Any = np.float32) -> Contents:
    metric = export.manifest.metric
    return export.column("vectors", partial(stored_rows, metric=metric, dtype=np.dtype(dtype)))


def matrix_parts(
    export: Export, width: int, dtype: Any, contents: Contents, work: Cost = FREE
) -> list[Part]:
    """A matrix with a row for each vector, which is made from that vector."""
    rows = export.rows_part(width * np.dtype(dtype).itemsize, contents, "vectors", work=work)
    return [Part.of(matrix_header(export.manifest.rows, width)), rows]


def _dtype(manifest: Manifest) -> np.dtype[Any]:
    return stored_dtype(manifest, bytes_allowed=manifest.metric != "ip")


def _records(lists: Host) -> Host:
    """Each node's degree, and then its neighbours."""
    records = np.column_stack([(lists != NO_ID).sum(axis=1, dtype=np.uint32), lists])
    return records[records != NO_ID]


class _Graph:
    """Records differ in length, so a stage must find where they lie before a file can be cut."""

    def __init__(self, export: Export) -> None:
        manifest, self._export = export.manifest, export
        self._row_bytes = 4 * manifest.params["graph_degree"]
        self._spans = manifest.blocks.spans(_MEASURED_BYTES // self._row_bytes)
        self._size = 4 * (manifest.rows + manifest.statistics["edges"])
        self._rows, self._offsets = np.array([[0, manifest.rows], [0, self._size]])

    def parts(self) -> list[Part]:
        manifest, known = self._export.manifest, self._export.manifest.statistics
        header = struct.pack("<QIIQ", 24 + self._size, known["largest_degree"], known["entry"], 0)
        tasks, peak = len(self._spans), 3 * manifest.block_rows * self._row_bytes
        records = Part(self._size, self._contents).reading(self._export.index, "graph")
        measuring = Stage.on_host(
            "measure parts", self._measure, tasks, peak, summarize=self._note, cost=records.cost
        )
        return [Part.of(header), records._replace(measuring=measuring)]

    def _measure(self, span: int) -> list[tuple[int, int]]:
        """The rows of each chunk, and the bytes of their records."""
        return [
            (len(lists), 4 * (len(lists) + int(np.count_nonzero(lists != NO_ID))))
            for _, _, (lists,) in self._export.stream(["graph"], *self._spans[span])
        ]

    def _note(self, by_span: list[list[tuple[int, int]]]) -> dict[str, Any]:
        self._rows, self._offsets = np.concatenate([[(0, 0)], *by_span]).cumsum(axis=0).T
        return {}

    def _contents(self, start: int, stop: int) -> Iterator[Host]:
        ends = [self._offsets.searchsorted(start, "right") - 1, self._offsets.searchsorted(stop)]
        records = self._export.column("graph", _records)(*self._rows[ends].tolist())
        return trimmed(records, self._offsets[ends].tolist(), start, stop)


def search_lines(manifest: Manifest, width: int) -> str:
    """DiskANN's padding looks like an exact match. All rows are reachable, so this k gets none."""
    return (
        f"k = min(10, {manifest.rows})  # past its number of rows, DiskANN makes up ids\n"
        f"ids, distances = index.search(query, k_neighbors=k, complexity={max(width, 10)})"
    )


class Diskann(Format[DiskannOptions]):
    name, kinds, options, most_rows = "diskann", GRAPHS, DiskannOptions, MOST_ROWS

    def check(self, manifest: Manifest, options: DiskannOptions) -> None:
        super().check(manifest, options)
        if manifest.rows == 1:
            notice("diskannpy loads a graph of one row only as diskann-ssd, since it has no edge")

    def engine(self, export: Export, options: DiskannOptions) -> DiskannInMemory:
        return DiskannInMemory(export, options)

    def files(self, export: Export, options: DiskannOptions) -> Files:
        manifest, dtype = export.manifest, _dtype(export.manifest)
        files = {
            PREFIX: _Graph(export).parts(),
            f"{PREFIX}_metadata.bin": metadata(manifest, dtype),
        }
        if options.include_dataset:
            rows = stored_vectors(export, dtype)
            files[f"{PREFIX}.data"] = matrix_parts(export, manifest.dim, dtype, rows)
        return files | label_files(export, PREFIX) | export.id_files(options)

    def plan(self, export: Export, options: DiskannOptions) -> Plan:
        manifest = export.manifest
        peak = 16 * manifest.block_rows * max(manifest.dim, manifest.params["graph_degree"])
        return export.write_stages("write diskann", self.files(export, options), peak)

    def serving_bytes(
        self, manifest: Manifest, options: DiskannOptions, sizes: dict[str, int]
    ) -> int:
        row_bytes = round_up(manifest.dim, 8) * _dtype(manifest).itemsize
        return sizes[PREFIX] + manifest.rows * (row_bytes + _NODE_BYTES)

    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        width, has_labels = settings["complexity"], "labels" in manifest.params
        filters = ", enable_filters=True" * has_labels
        by_label = "\n# to search among one label's rows, add filter_label='LABEL'" * has_labels
        return (
            "import diskannpy\n"
            f"index = diskannpy.StaticMemoryIndex({str(folder)!r}, num_threads=0,\n"
            f"                                    initial_search_complexity={width}{filters})\n"
            f"{search_lines(manifest, width)}{by_label}"
        )


FORMAT = Diskann()
