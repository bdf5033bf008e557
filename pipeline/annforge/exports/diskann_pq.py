"""The rows of DiskANN's SSD index: as it stores them, and as the PQ codes that steer a search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import notice
from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Host, TopK, ceil_div
from ..runtime.plan import Plan, Stage, task_rng
from ..stages.opq import learned_rotation, rotation_bytes, rotation_cost
from ..stages.outliers import InlierBox, best_products, distinct
from ..stages.pq import Codebook, encode_around, worth_fitting
from ..stages.sample import Sample, sample_of_index
from ..storage.costs import reads, writes
from ..storage.files import PathText
from ..storage.index import Manifest
from ..storage.pivots import CODEWORDS, MOST_CHUNKS, Pivots, read_pivots
from .diskann import stored_dtype
from .format import Export, ExportOptions
from .rows import stored_rows

_TRAINING_ROWS, _TRAINING_VALUES, _ROUNDS = 65_536, 2**23, 10
# Under inner product, rows are scaled into a ball. Its radius is at most this many times the length
# of the rows that queries find, or float32 could not rank those.
_WIDEST_BALL = 256
_UNSHORTENED = 0.25  # of that radius: longer rows are outliers, and are stored shorter
_LONGEST_FITTED = 8


class SsdOptions(ExportOptions):
    include_dataset: bool = Field(False, description="DiskANN: write the vectors as ann.data.")
    pq_chunks: int | None = Field(
        None,
        ge=1,
        le=MOST_CHUNKS,
        description="diskann-ssd: PQ bytes per row, held in RAM to serve. Default: dimensions / 4.",
    )
    opq: bool = Field(
        False, description="diskann-ssd: learn a rotation under which the PQ codes lose less."
    )
    codebooks: PathText | None = Field(
        None, description="diskann-ssd: prefix of PQ pivots to encode with. Default: the index's."
    )


class Encoder:
    """Some pivots, on a device."""

    def __init__(self, kernels: Kernels, pivots: Pivots) -> None:
        self._kernels = kernels
        self._codebook, self._mean, self._bounds = map(kernels.put, pivots[:3])
        self._axes = None if pivots.rotation is None else kernels.put(pivots.rotation.T)
        widths = np.diff(pivots.bounds)
        self._chunk_of_column = kernels.put(np.repeat(np.arange(len(widths)), widths))

    def moved(self, vectors: Array) -> Array:
        """Into the space of the codewords."""
        centred = vectors - self._mean
        return centred if self._axes is None else self._kernels.multiply(centred, self._axes)

    def codes(self, vectors: Array) -> Array:
        rows = (
            (vectors, self._mean) if self._axes is None else (self.moved(vectors), 0 * self._mean)
        )
        return encode_around(self._kernels, *rows, self._codebook, self._bounds)

    def decoded(self, codes: Array) -> Array:
        xp, by_column = self._kernels.xp, codes.take(self._chunk_of_column, axis=1)
        return xp.take_along_axis(self._codebook, by_column, axis=0)


@dataclass(frozen=True)
class SsdRows:
    export: Export
    options: SsdOptions

    @property
    def dtype(self) -> np.dtype[Any]:
        return _dtype(self.export.manifest)

    @property
    def width(self) -> int:
        return self.export.manifest.dim + (self.export.manifest.metric == "ip")

    @property
    def given_pivots(self) -> str | None:
        return self.options.codebooks or self.export.manifest.params.get("codebooks")

    @property
    def chunks(self) -> int:
        if given := self.given_pivots:
            return len(read_pivots(given, self.width).bounds) - 1
        return self.options.pq_chunks or min(max(self.width // 4, min(self.width, 32)), MOST_CHUNKS)

    def training_stages(self) -> Plan:
        """The methods below need these to have run."""
        export, manifest, width = self.export, self.export.manifest, self.width
        most = max(16 * CODEWORDS, _TRAINING_VALUES // manifest.dim)
        rows, codebook = min(manifest.rows, _TRAINING_ROWS, most), self._codebook
        if not codebook and manifest.metric != "ip":
            return []
        sampling, sample = sample_of_index(export.index, export.scratch, "pq", rows)
        prepare, told = (
            partial(_prepare, export, sample, codebook, self.options.opq),
            partial(_tell_if_shortened, manifest),
        )
        peak = 24 * rows * width + 16 * manifest.block_rows * width
        cost = reads(sample.nbytes(rows), 4) + writes(4 * rows * width, 1 + ceil_div(width, 32))
        if opq := self.options.opq:
            peak += rotation_bytes(rows, width)
            cost += rotation_cost(rows, width, self.chunks, CODEWORDS)
        preparing = Stage("prepare PQ", prepare, 1, peak, summarize=told, on_device=opq, cost=cost)
        return [
            sampling,
            preparing,
            *([codebook.stage(rows, _ROUNDS, manifest.seed)] if codebook else []),
        ]

    def radius(self) -> float:
        ip = self.export.manifest.metric == "ip"
        return float(self.export.scratch.load("sampled", "radius")["radius"]) if ip else np.inf

    def storing(self) -> Callable[[Host], Host]:
        """It turns the index's rows into those of the export."""
        return partial(_as_stored, self.export.manifest, radius=self.radius())

    def pivots(self) -> Pivots:
        if codebook := self._codebook:
            saved = self.export.scratch.load("sampled")
            return Pivots(codebook.load(), saved["mean"], codebook.bounds, saved.get("rotation"))
        return read_pivots(str(self.given_pivots), self.width)

    def encoder(self, kernels: Kernels) -> Encoder:
        return Encoder(kernels, self.pivots())

    @property
    def _codebook(self) -> Codebook | None:
        if self.given_pivots:
            return None
        return Codebook(self.export.scratch, "pivots", self.width, self.chunks, CODEWORDS)


def _dtype(manifest: Manifest) -> np.dtype[Any]:
    return stored_dtype(manifest, bytes_allowed=manifest.metric == "l2")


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


def _fitted_radius(kernels: Kernels, manifest: Manifest, sample: Host) -> float:
    """The longest row's length, unless that is an outlier's."""
    vectors, longest = kernels.put(sample), _longest(manifest)
    lengths = np.sqrt(kernels.get(kernels.squared_norms(vectors)))
    if longest <= _WIDEST_BALL * np.median(lengths):
        return longest
    found = np.quantile(lengths[best_products(kernels, vectors)], 0.25)
    return min(longest, _WIDEST_BALL * float(found)) or longest


def _prepare(export: Export, drawn: Sample, codebook: Codebook | None, opq: bool, _: int) -> float:
    kernels, manifest = active_kernels(), export.manifest
    rows, ip = drawn.load()[1], manifest.metric == "ip"
    radius = _fitted_radius(kernels, manifest, rows) if ip else np.inf
    sample = kernels.put(_as_stored(manifest, rows, radius))
    mean = InlierBox.of(kernels, sample).mean(kernels, sample)
    saved = {"mean": kernels.get(mean), "radius": radius}
    if codebook:
        fitted = _to_train_on(kernels, sample - mean, kernels.put(rows) if ip else None)
        if opq:
            rng = task_rng(manifest.seed, "rotation")
            saved["rotation"] = rotation = learned_rotation(
                kernels, fitted, codebook.bounds, CODEWORDS, rng
            )
            fitted = kernels.multiply(fitted, kernels.put(rotation.T))
        codebook.save_training_rows(kernels.get(fitted))
    export.scratch.save("sampled", **saved)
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
