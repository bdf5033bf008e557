"""DiskANN's SSD index: nodes in 4,096-byte sectors, and the PQ codes that steer a search."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError
from ..kernels import active_kernels
from ..kernels.arrays import NO_ID, Host, round_up
from ..runtime.plan import Plan, Stage, task_rng
from ..settings import Settings
from ..stages.ingest import spread_picks
from ..stages.pq import Codebook, encode_around
from ..storage.blocks import Blocks
from ..storage.files import PathText, Place
from ..storage.index import Manifest, StoredIndex
from ..storage.pivots import (
    CODEWORDS,
    MOST_CHUNKS,
    Pivots,
    matrix,
    read_pivots,
    write_pivots,
)
from .diskann import (
    GRAPHS,
    MOST_ROWS,
    PREFIX,
    matrix_parts,
    metadata,
    search_lines,
    stored_dtype,
    stored_rows,
)
from .format import Export, Files, Format, Part

_SECTOR = 4096
_TRAINING_ROWS, _TRAINING_VALUES, _ROUNDS = 65_536, 2**23, 10


class SsdOptions(Settings):
    include_dataset: bool = Field(False, description="DiskANN: write the vectors as ann.data.")
    pq_chunks: int | None = Field(
        None,
        ge=1,
        le=MOST_CHUNKS,
        description="diskann-ssd: PQ bytes per row, held in RAM to serve. Default: dimensions / 4.",
    )
    codebooks: PathText | None = Field(
        None, description="diskann-ssd: prefix of PQ pivots to encode with. Default: the index's."
    )


def _dtype(manifest: Manifest) -> np.dtype[Any]:
    return stored_dtype(manifest, bytes_allowed=manifest.metric == "l2")


def _width(manifest: Manifest) -> int:
    return manifest.dim + (manifest.metric == "ip")


def _as_stored(manifest: Manifest, rows: Host) -> Host:
    """Under inner product, rows are scaled into the unit ball and lifted onto its surface."""
    rows = stored_rows(rows, manifest.metric, _dtype(manifest))
    if manifest.metric != "ip":
        return rows
    rows = rows / np.float32(_longest(manifest))
    lift = np.sqrt(np.maximum(0, 1 - np.einsum("ij,ij->i", rows, rows)))
    return np.column_stack([rows, lift])


def _longest(manifest: Manifest) -> float:
    return manifest.statistics["longest_norm"] or 1.0


def _stored_block(index: StoredIndex, start: int, stop: int) -> Host:
    return _as_stored(index.manifest, index.arrays.read("vectors", start, stop))


def _training_rows(manifest: Manifest) -> int:
    return min(manifest.rows, _TRAINING_ROWS, max(16 * CODEWORDS, _TRAINING_VALUES // manifest.dim))


def _sample(export: Export, book: Codebook, _: int) -> None:
    manifest, rng = export.manifest, task_rng(export.manifest.seed, "pivots")
    ids = spread_picks(np.array([manifest.rows]), np.array([_training_rows(manifest)]), rng)
    sample = rng.permutation(_as_stored(manifest, export.vectors.pick(ids)))
    mean = sample.mean(axis=0, dtype=np.float64).astype(np.float32)
    export.scratch.save("mean", mean=mean)
    book.offer(sample - mean)


def _write_pivots(export: Export, given: str | Codebook, _: int) -> None:
    if isinstance(given, str):
        pivots = read_pivots(given, _width(export.manifest))
    else:
        pivots = Pivots(given.load(), export.scratch.load("mean")["mean"], given.bounds)
    write_pivots(export.folder / PREFIX, pivots)


def _encode(export: Export, block: int) -> None:
    kernels, manifest = active_kernels(), export.manifest
    pivots = read_pivots(str(export.folder / PREFIX), _width(manifest))
    rows = kernels.put(_stored_block(export.index, *manifest.blocks[block]))
    codebook, mean, bounds = map(kernels.put, pivots[:3])
    if pivots.rotation is not None:
        rows, mean = (rows - mean) @ kernels.put(pivots.rotation), 0 * mean
    codes = encode_around(kernels, rows, mean, codebook, bounds)
    export.scratch.save(f"codes-{block}", codes=kernels.get(codes))


def _codes(export: Export, start: int, _: int) -> Host:
    return export.scratch.load(f"codes-{start // export.manifest.block_rows}")["codes"]


def _records(index: StoredIndex, slots: int, start: int, stop: int) -> Iterator[Host]:
    """A node is its vector, its degree, and its neighbours padded with zeros."""
    for block in index.manifest.blocks.cover(start, stop):
        rows, lists = _stored_block(index, *block), index.arrays.read("graph", *block)[:, :slots]
        used = lists != NO_ID
        links = np.column_stack([used.sum(axis=1, dtype=np.uint32), lists * used])
        yield np.concatenate([rows.view(np.uint8), links.view(np.uint8)], axis=1)


def _pages(
    records: Callable[[], Iterable[Host]], length: int, per_page: int, page: int
) -> Iterator[Host]:
    """No record crosses a page, which is one sector, or as many as one record needs."""

    def padded(rows: Host) -> Host:
        return np.pad(rows, ((0, 0), (0, page - rows.shape[1])))

    left = np.empty((0, length), np.uint8)
    for batch in records():
        whole = (len(left) + len(batch)) // per_page * per_page
        full, left = np.split(np.concatenate([left, batch]), [whole])
        yield padded(full.reshape(-1, per_page * length))
    if len(left):
        yield padded(left.reshape(1, -1))


def _nodes(export: Export) -> list[Part]:
    manifest = export.manifest
    slots = max(1, manifest.statistics["largest_degree"])
    length = _width(manifest) * _dtype(manifest).itemsize + 4 + 4 * slots
    per_sector, page = _SECTOR // length, -(-length // _SECTOR) * _SECTOR
    size = _SECTOR + page * -(-manifest.rows // max(per_sector, 1))
    entry = manifest.statistics["entry"]
    header = [manifest.rows, _width(manifest), entry, length, per_sector, 0, 0, 0, size]
    parts, per_page = [Part.of(matrix(header, "<u8").ljust(_SECTOR, b"\0"))], max(per_sector, 1)
    for start, stop in Blocks(manifest.rows, round_up(export.spans(length).size, per_page)):
        records = partial(_records, export.index, slots, start, stop)
        pages = partial(_pages, records, length, per_page, page)
        parts.append(Part(page * -(-(stop - start) // per_page), pages))
    return parts


def _max_norm(manifest: Manifest) -> Iterator[bytes]:
    yield matrix([_longest(manifest)], "<f4")


class DiskannSsd(Format[SsdOptions]):
    name, kinds, options, most_rows = "diskann-ssd", GRAPHS, SsdOptions, MOST_ROWS

    def check(self, manifest: Manifest, options: SsdOptions) -> None:
        super().check(manifest, options)
        if given := options.codebooks or manifest.params.get("codebooks"):
            read_pivots(given, _width(manifest))
            if options.pq_chunks:
                raise InputError("codebooks already fix the PQ chunks; leave pq_chunks out")
        if (options.pq_chunks or 0) > _width(manifest):
            raise InputError(f"pq_chunks cannot exceed the {_width(manifest)} dimensions; lower it")

    def plan(self, export: Export, options: SsdOptions) -> Plan:
        manifest, index, width = export.manifest, export.index, _width(export.manifest)
        files: Files = {
            f"{PREFIX}_disk.index": _nodes(export),
            f"{PREFIX}_metadata.bin": partial(metadata, manifest, _dtype(manifest)),
        }
        if manifest.metric == "ip":
            files[f"{PREFIX}_disk.index_max_base_norm.bin"] = partial(_max_norm, manifest)
        if options.include_dataset:
            data = partial(_stored_block, index)
            files[f"{PREFIX}.data"] = matrix_parts(export, width, _dtype(manifest), data)
        block, stages = 16 * manifest.block_rows * width, []
        pivots = options.codebooks or manifest.params.get("codebooks")
        if pivots is None:
            chunks = options.pq_chunks or min(max(width // 4, min(width, 32)), MOST_CHUNKS)
            pivots = Codebook(export.scratch, "pivots", width, chunks, CODEWORDS)
            rows = _training_rows(manifest)
            sample, peak = partial(_sample, export, pivots), 12 * rows * width + block
            stages = [
                Stage.on_host("sample", sample, 1, peak),
                pivots.stage(rows, _ROUNDS, manifest.seed),
            ]
        else:
            chunks = len(read_pivots(pivots, width).bounds) - 1
        codes = matrix_parts(export, chunks, np.uint8, partial(_codes, export))
        files[f"{PREFIX}_pq_compressed.bin"] = codes
        peak = 32 * manifest.block_rows * (width + manifest.params["graph_degree"])
        write_pivots = partial(_write_pivots, export, pivots)
        return [
            *stages,
            Stage.on_host("write pivots", write_pivots, 1, 4096 * width),
            Stage("encode", partial(_encode, export), len(manifest.blocks), block, ""),
            export.files_stage("write diskann-ssd", files | export.id_file(), peak),
        ]

    def how_to_open(self, folder: Place, manifest: Manifest) -> str:
        return (
            "import diskannpy\n"
            f"index = diskannpy.StaticDiskIndex({str(folder)!r},\n"
            "                                  num_threads=2, num_nodes_to_cache=0)\n"
            f"{search_lines(manifest)}"
        )


FORMAT = DiskannSsd()
