"""DiskANN's SSD index: nodes in 4,096-byte sectors, and the PQ codes that steer a search."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError, notice
from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Host, TopK, ceil_div, round_up
from ..runtime.plan import Plan, Stage
from ..settings import Settings
from ..stages.outliers import InlierBox, best_products, distinct
from ..stages.pq import Codebook, encode_around, worth_fitting
from ..stages.sample import Sample, sample_of_index
from ..stages.work import pq_encoding
from ..storage.costs import reads, writes
from ..storage.files import Location, PathText
from ..storage.index import Manifest
from ..storage.pivots import (
    CODEWORDS,
    MOST_CHUNKS,
    Pivots,
    matrix,
    matrix_header,
    read_pivots,
    write_pivots,
)
from .diskann import (
    GRAPHS,
    MOST_ROWS,
    PREFIX,
    counted,
    matrix_parts,
    metadata,
    search_lines,
    stored_dtype,
    stored_rows,
)
from .format import Export, Files, Format, Part

_SECTOR = 4096
_TRAINING_ROWS, _TRAINING_VALUES, _ROUNDS = 65_536, 2**23, 10
# Under inner product, rows are scaled into a ball. Its radius is at most this many times the length
# of the rows that queries find, or float32 could not rank those.
_WIDEST_BALL = 256
_UNSHORTENED = 0.25  # of that radius: longer rows are outliers, and are stored shorter
_LONGEST_FITTED = 8
_CODES, _PIVOTS = f"{PREFIX}_pq_compressed.bin", f"{PREFIX}_pq_pivots.bin"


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


def _as_stored(manifest: Manifest, rows: Host, radius: float) -> Host:
    """Under inner product, rows are scaled into the unit ball and lifted onto its surface."""
    rows = stored_rows(rows, manifest.metric, _dtype(manifest))
    if manifest.metric != "ip":
        return rows
    if radius < _longest(manifest):
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
        divisors = np.clip(lengths / _UNSHORTENED, radius, _longest(manifest))
        rows = rows / divisors.astype(np.float32)[:, None]
    else:
        rows = rows / np.float32(radius)
    lift = np.sqrt(np.maximum(0, 1 - np.einsum("ij,ij->i", rows, rows)))
    return np.column_stack([rows, lift])


def _longest(manifest: Manifest) -> float:
    return manifest.statistics["longest_norm"] or 1.0


def _radius(export: Export) -> float:
    ip = export.manifest.metric == "ip"
    return float(export.scratch.load("sampled", "radius")["radius"]) if ip else np.inf


def _fitted_radius(kernels: Kernels, manifest: Manifest, sample: Host) -> float:
    """The longest row's length, unless that is an outlier's."""
    vectors, longest = kernels.put(sample), _longest(manifest)
    lengths = np.sqrt(kernels.get(kernels.squared_norms(vectors)))
    if longest <= _WIDEST_BALL * np.median(lengths):
        return longest
    found = np.quantile(lengths[best_products(kernels, vectors)], 0.25)
    return min(longest, _WIDEST_BALL * float(found)) or longest


def _stored_vectors(export: Export, start: int, stop: int) -> Iterator[Host]:
    stored = partial(_as_stored, export.manifest, radius=_radius(export))
    return (stored(rows) for _, _, (rows,) in export.stream(["vectors"], start, stop))


def _training_rows(manifest: Manifest) -> int:
    return min(manifest.rows, _TRAINING_ROWS, max(16 * CODEWORDS, _TRAINING_VALUES // manifest.dim))


def _prepare(export: Export, drawn: Sample, codebook: str | Codebook, _: int) -> float:
    kernels, manifest = active_kernels(), export.manifest
    rows, ip = drawn.load()[1], manifest.metric == "ip"
    radius = _fitted_radius(kernels, manifest, rows) if ip else np.inf
    sample = kernels.put(_as_stored(manifest, rows, radius))
    mean = InlierBox.of(kernels, sample).mean(kernels, sample)
    export.scratch.save("sampled", mean=kernels.get(mean), radius=radius)
    if isinstance(codebook, Codebook):
        fitted = _to_train_on(kernels, sample - mean, kernels.put(rows) if ip else None)
        codebook.save_training_rows(kernels.get(fitted))
    return radius if ip else 0


def _to_train_on(kernels: Kernels, centred: Array, by_product: Array | None) -> Array:
    """A row is judged by its distance from the nearest of a few, so a far cluster is kept.

    The longest rows come first, and so get codewords that lead a search to them.
    """
    if isinstance(worth_fitting(kernels, centred, by_product), slice):
        return centred
    rows, squares = distinct(kernels, centred), kernels.get(kernels.squared_norms(centred))
    longest = rows[np.argsort(-squares[rows], kind="stable")[:_LONGEST_FITTED]]
    anchors = centred[kernels.put(np.append(longest, rows[:CODEWORDS]))]
    nearest = TopK.empty(kernels.xp, len(centred), 1)
    kernels.exact_search(centred, anchors, 0, False, nearest)
    fitted = worth_fitting(kernels, centred, by_product, np.sqrt(kernels.get(nearest.costs)[:, 0]))
    return kernels.xp.concatenate([anchors[: len(longest)], centred[fitted]])


def _tell_if_shortened(manifest: Manifest, radii: list[float]) -> dict[str, Any]:
    if 0 < radii[0] < _longest(manifest):
        notice(
            f"diskann-ssd shortens rows longer than {_UNSHORTENED * radii[0]:.3g}, or it could not "
            "rank the others; their scores will be too low, so remove any that are placeholders"
        )
    return {}


def _write_pivots(export: Export, given: str | Codebook, _: int) -> None:
    if isinstance(given, str):
        pivots = read_pivots(given, _width(export.manifest))
    else:
        pivots = Pivots(given.load(), export.scratch.load("sampled")["mean"], given.bounds)
    write_pivots(export.folder / PREFIX, pivots)


def _given_pivots(manifest: Manifest, options: SsdOptions) -> str | None:
    return options.codebooks or manifest.params.get("codebooks")


def _chunks(manifest: Manifest, options: SsdOptions) -> int:
    width = _width(manifest)
    if given := _given_pivots(manifest, options):
        return len(read_pivots(given, width).bounds) - 1
    return options.pq_chunks or min(max(width // 4, min(width, 32)), MOST_CHUNKS)


def _codes(export: Export, start: int, stop: int) -> Iterator[Host]:
    kernels = active_kernels()
    pivots = read_pivots(str(export.folder / PREFIX), _width(export.manifest))
    codebook, mean, bounds = map(kernels.put, pivots[:3])
    rotation = None if pivots.rotation is None else kernels.put(pivots.rotation)
    origin = mean if rotation is None else 0 * mean
    for rows in map(kernels.put, _stored_vectors(export, start, stop)):
        rotated = rows if rotation is None else (rows - mean) @ rotation
        yield kernels.get(encode_around(kernels, rotated, origin, codebook, bounds))


def _pages(
    export: Export, slots: int, length: int, per_page: int, first: int, last: int
) -> Iterator[Host]:
    """A node is its vector, its degree, and its neighbours padded with zeros.

    No node crosses a page, which is one sector, or as many as one node needs.
    """

    def padded(rows: Host) -> Host:
        pages = np.empty((len(rows), round_up(length, _SECTOR)), np.uint8)
        pages[:, : rows.shape[1]], pages[:, rows.shape[1] :] = rows, 0
        return pages

    manifest, radius, left = export.manifest, _radius(export), np.empty((0, length), np.uint8)
    rows = first * per_page, min(last * per_page, manifest.rows)
    for _, _, (vectors, lists) in export.stream(["vectors", "graph"], *rows):
        nodes = np.empty((len(left) + len(lists), length), np.uint8)
        nodes[: len(left)], new = left, nodes[len(left) :]
        new[:, : -4 * (slots + 1)] = _as_stored(manifest, vectors, radius).view(np.uint8)
        new[:, -4 * (slots + 1) :] = counted(lists[:, :slots]).view(np.uint8)
        full, left = np.split(nodes, [len(nodes) // per_page * per_page])
        yield padded(full.reshape(-1, per_page * length))
    if len(left):
        yield padded(left.reshape(1, -1))


def _nodes(export: Export) -> list[Part]:
    manifest = export.manifest
    slots = max(1, manifest.statistics["largest_degree"])
    length = _width(manifest) * _dtype(manifest).itemsize + 4 + 4 * slots
    per_sector, per_page = _SECTOR // length, max(_SECTOR // length, 1)
    contents = partial(_pages, export, slots, length, per_page)
    pages = Part.of_rows(ceil_div(manifest.rows, per_page), round_up(length, _SECTOR), contents)
    pages = pages.reading(export.index, "vectors", "graph")
    entry, size = manifest.statistics["entry"], _SECTOR + pages.size
    header = [manifest.rows, _width(manifest), entry, length, per_sector, 0, 0, 0, size]
    return [Part.of(matrix(header, "<u8").ljust(_SECTOR, b"\0")), pages]


def _max_norm(export: Export) -> bytes:
    return matrix([_radius(export)], "<f4")


class DiskannSsd(Format[SsdOptions]):
    name, kinds, options, most_rows = "diskann-ssd", GRAPHS, SsdOptions, MOST_ROWS

    def check(self, manifest: Manifest, options: SsdOptions) -> None:
        super().check(manifest, options)
        if given := _given_pivots(manifest, options):
            read_pivots(given, _width(manifest))
            if options.pq_chunks:
                raise InputError("codebooks already fix the PQ chunks; leave pq_chunks out")
        if (options.pq_chunks or 0) > _width(manifest):
            raise InputError(f"pq_chunks cannot exceed the {_width(manifest)} dimensions; lower it")

    def files(self, export: Export, options: SsdOptions) -> Files:
        """All but the pivots, which the codes are made from."""
        manifest, dtype = export.manifest, _dtype(export.manifest)
        chunks = _chunks(manifest, options)
        encoding = pq_encoding(manifest.rows, _width(manifest), chunks, CODEWORDS)
        codes = matrix_parts(export, chunks, np.uint8, partial(_codes, export), encoding)
        files = {
            f"{PREFIX}_disk.index": _nodes(export),
            f"{PREFIX}_metadata.bin": metadata(manifest, dtype),
            _CODES: codes,
        }
        if manifest.metric == "ip":
            norm = Part.made(len(matrix([0], "<f4")), partial(_max_norm, export))
            files[f"{PREFIX}_disk.index_max_base_norm.bin"] = [norm]
        if options.include_dataset:
            data = partial(_stored_vectors, export)
            files[f"{PREFIX}.data"] = matrix_parts(export, _width(manifest), dtype, data)
        return files | export.id_file()

    def plan(self, export: Export, options: SsdOptions) -> Plan:
        manifest, width = export.manifest, _width(export.manifest)
        block, rows, stages = 16 * manifest.block_rows * width, _training_rows(manifest), []
        pivots: str | Codebook | None = _given_pivots(manifest, options)
        if pivots is None:
            pivots = Codebook(
                export.scratch, "pivots", width, _chunks(manifest, options), CODEWORDS
            )
            stages.append(pivots.stage(rows, _ROUNDS, manifest.seed))
        if stages or manifest.metric == "ip":
            sampling, sample = sample_of_index(export.index, export.scratch, "pq", rows)
            prepare = partial(_prepare, export, sample, pivots)
            told = partial(_tell_if_shortened, manifest)
            peak = 24 * rows * width + block
            cost = reads(sample.nbytes(rows), 4) + writes(4 * rows * width, 1 + ceil_div(width, 32))
            preparing = Stage.on_host("prepare PQ", prepare, 1, peak, summarize=told, cost=cost)
            stages[:0] = sampling, preparing
        files = self.files(export, options)
        codes = {_CODES: files.pop(_CODES)}
        peak = 32 * manifest.block_rows * (width + manifest.params["graph_degree"])
        writing, size = partial(_write_pivots, export, pivots), 4 * CODEWORDS * width
        cost = reads(size, 1 + ceil_div(width, 32)) + writes(size, 2)
        stages.append(Stage.on_host("write pivots", writing, 1, 4 * size, cost=cost))
        encoded = export.write_stages("encode", codes, block, stages, on_device=True)
        return export.write_stages("write diskann-ssd", files, peak, encoded)

    def sizes(self, manifest: Manifest, options: SsdOptions) -> dict[str, int]:
        values = (CODEWORDS + 1) * _width(manifest) + _chunks(manifest, options) + 1
        headers = _SECTOR + 3 * len(matrix_header(0, 0))
        return super().sizes(manifest, options) | {_PIVOTS: headers + 4 * values}

    def serving_bytes(self, manifest: Manifest, sizes: dict[str, int]) -> int:
        """With no nodes cached. It keeps the pivots twice, once transposed."""
        return sizes[_CODES] + 2 * sizes[_PIVOTS]

    def how_to_open(self, folder: Location, manifest: Manifest) -> str:
        return (
            "import diskannpy\n"
            f"index = diskannpy.StaticDiskIndex({str(folder)!r},\n"
            "                                  num_threads=2, num_nodes_to_cache=0)\n"
            f"{search_lines(manifest)}"
        )


FORMAT = DiskannSsd()
