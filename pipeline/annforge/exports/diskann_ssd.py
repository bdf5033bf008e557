"""DiskANN's SSD index: nodes in 4,096-byte sectors, and the PQ codes that steer a search."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels import active_kernels
from ..kernels.arrays import Host, ceil_div, round_up
from ..runtime.plan import Plan, Stage
from ..stages.work import pq_encoding
from ..storage.costs import reads, writes
from ..storage.files import Location
from ..storage.index import Manifest
from ..storage.pivots import (
    CODEWORDS,
    MOST_CHUNKS,
    matrix,
    matrix_header,
    read_pivots,
    write_pivots,
)
from .diskann import GRAPHS, MOST_ROWS, PREFIX, counted, matrix_parts, metadata, search_lines
from .diskann_pq import Encoder, SsdOptions, SsdRows
from .engines.diskann_ssd import DiskannOnSsd
from .format import Export, Files, Format, Part, unbuilt

_SECTOR = 4096
_CODES, _PIVOTS = f"{PREFIX}_pq_compressed.bin", f"{PREFIX}_pq_pivots.bin"
_ROTATION = f"{_PIVOTS}_rotation_matrix.bin"


def _stored_vectors(rows: SsdRows, start: int, stop: int) -> Iterator[Host]:
    storing = rows.storing()
    return (storing(vectors) for _, _, (vectors,) in rows.export.stream(["vectors"], start, stop))


def _write_pivots(rows: SsdRows, _: int) -> None:
    write_pivots(rows.export.folder / PREFIX, rows.pivots())


def _codes(rows: SsdRows, start: int, stop: int) -> Iterator[Host]:
    kernels = active_kernels()
    encoder = Encoder(kernels, read_pivots(str(rows.export.folder / PREFIX), rows.width))
    for vectors in map(kernels.put, _stored_vectors(rows, start, stop)):
        yield kernels.get(encoder.codes(vectors))


def _pages(
    stored: SsdRows, slots: int, length: int, per_page: int, first: int, last: int
) -> Iterator[Host]:
    """A node is its vector, its degree, and its neighbours padded with zeros.

    No node crosses a page, which is one sector, or as many as one node needs.
    """

    def padded(rows: Host) -> Host:
        pages = np.empty((len(rows), round_up(length, _SECTOR)), np.uint8)
        pages[:, : rows.shape[1]], pages[:, rows.shape[1] :] = rows, 0
        return pages

    export, storing, left = stored.export, stored.storing(), np.empty((0, length), np.uint8)
    rows = first * per_page, min(last * per_page, export.manifest.rows)
    for _, _, (vectors, lists) in export.stream(["vectors", "graph"], *rows):
        nodes = np.empty((len(left) + len(lists), length), np.uint8)
        nodes[: len(left)], new = left, nodes[len(left) :]
        new[:, : -4 * (slots + 1)] = storing(vectors).view(np.uint8)
        new[:, -4 * (slots + 1) :] = counted(lists[:, :slots]).view(np.uint8)
        full, left = np.split(nodes, [len(nodes) // per_page * per_page])
        yield padded(full.reshape(-1, per_page * length))
    if len(left):
        yield padded(left.reshape(1, -1))


def _nodes(rows: SsdRows) -> list[Part]:
    export, manifest = rows.export, rows.export.manifest
    slots = max(1, manifest.statistics["largest_degree"])
    length = rows.width * rows.dtype.itemsize + 4 + 4 * slots
    per_sector, per_page = _SECTOR // length, max(_SECTOR // length, 1)
    contents = partial(_pages, rows, slots, length, per_page)
    pages = Part.of_rows(ceil_div(manifest.rows, per_page), round_up(length, _SECTOR), contents)
    pages = pages.reading(export.index, "vectors", "graph")
    entry, size = manifest.statistics["entry"], _SECTOR + pages.size
    header = [manifest.rows, rows.width, entry, length, per_sector, 0, 0, 0, size]
    return [Part.of(matrix(header, "<u8").ljust(_SECTOR, b"\0")), pages]


def _max_norm(rows: SsdRows) -> bytes:
    return matrix([rows.radius()], "<f4")


_SEARCH_BYTES = 5 * 2**18  # in RAM, for two threads' buffers


class DiskannSsd(Format[SsdOptions]):
    name, kinds, options, most_rows = "diskann-ssd", GRAPHS, SsdOptions, MOST_ROWS

    def check(self, manifest: Manifest, options: SsdOptions) -> None:
        super().check(manifest, options)
        rows = SsdRows(unbuilt(manifest), options)
        if given := rows.given_pivots:
            read_pivots(given, rows.width)
            if options.pq_chunks:
                raise InputError("codebooks already fix the PQ chunks; leave pq_chunks out")
            if options.opq:
                raise InputError("codebooks already fix the rotation; leave opq out")
        if (options.pq_chunks or 0) > rows.width:
            raise InputError(f"pq_chunks cannot exceed the {rows.width} dimensions; lower it")

    def tuning_grid(self, manifest: Manifest) -> list[list[dict[str, Any]]]:
        """A rotation is learned where it adds little to the RAM that the codes take."""
        width = SsdRows(unbuilt(manifest), SsdOptions()).width
        most = min(max(width // 2, min(width, 32)), MOST_CHUNKS)
        counts = np.unique(np.geomspace(1, most, 48).round()).astype(int).tolist()[::-1]
        return [[{"pq_chunks": n, "opq": manifest.rows * n > 40 * width**2} for n in counts]]

    def engine(self, export: Export, options: SsdOptions) -> DiskannOnSsd:
        return DiskannOnSsd(export, options)

    def files(self, export: Export, options: SsdOptions) -> Files:
        """All but the pivots, which the codes are made from."""
        manifest, rows = export.manifest, SsdRows(export, options)
        encoding = pq_encoding(manifest.rows, rows.width, rows.chunks, CODEWORDS)
        files = {
            f"{PREFIX}_disk.index": _nodes(rows),
            f"{PREFIX}_metadata.bin": metadata(manifest, rows.dtype),
            _CODES: matrix_parts(export, rows.chunks, np.uint8, partial(_codes, rows), encoding),
        }
        if manifest.metric == "ip":
            norm = Part.made(len(matrix([0], "<f4")), partial(_max_norm, rows))
            files[f"{PREFIX}_disk.index_max_base_norm.bin"] = [norm]
        if options.include_dataset:
            data = partial(_stored_vectors, rows)
            files[f"{PREFIX}.data"] = matrix_parts(export, rows.width, rows.dtype, data)
        return files | export.id_files(options)

    def plan(self, export: Export, options: SsdOptions) -> Plan:
        manifest, rows, files = (
            export.manifest,
            SsdRows(export, options),
            self.files(export, options),
        )
        codes, block = {_CODES: files.pop(_CODES)}, 16 * manifest.block_rows * rows.width
        peak = 32 * manifest.block_rows * (rows.width + manifest.params["graph_degree"])
        writing, size = (
            partial(_write_pivots, rows),
            4 * (CODEWORDS + options.opq * rows.width) * rows.width,
        )
        cost = reads(size, 1 + ceil_div(rows.width, 32)) + writes(size, 2)
        stages = [
            *rows.training_stages(),
            Stage.on_host("write pivots", writing, 1, 4 * size, cost=cost),
        ]
        encoded = export.write_stages("encode", codes, block, stages, on_device=True)
        return export.write_stages("write diskann-ssd", files, peak, encoded)

    def sizes(self, manifest: Manifest, options: SsdOptions) -> dict[str, int]:
        rows = SsdRows(unbuilt(manifest), options)
        values = (CODEWORDS + 1) * rows.width + rows.chunks + 1
        headers = _SECTOR + 3 * len(matrix_header(0, 0))
        sizes = super().sizes(manifest, options) | {_PIVOTS: headers + 4 * values}
        return sizes | ({_ROTATION: 8 + 4 * rows.width**2} if options.opq else {})

    def serving_bytes(self, manifest: Manifest, options: SsdOptions, sizes: dict[str, int]) -> int:
        """With no nodes cached. It keeps the pivots twice, once transposed."""
        return sizes[_CODES] + 2 * sizes[_PIVOTS] + sizes.get(_ROTATION, 0) + _SEARCH_BYTES

    def lines_to_compare_parts(self, metric: str) -> str:
        return (metric == "ip") * (
            f"\nscale = numpy.fromfile(folder + '/{PREFIX}_disk.index_max_base_norm.bin', '<f4')[2]"
            "\ndistances = distances / 2 + scale * numpy.linalg.norm(query)"
        )

    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        return (
            "import diskannpy\n"
            f"index = diskannpy.StaticDiskIndex({str(folder)!r},\n"
            "                                  num_threads=2, num_nodes_to_cache=0)\n"
            f"{search_lines(manifest, settings['complexity'])}"
        )


FORMAT = DiskannSsd()
