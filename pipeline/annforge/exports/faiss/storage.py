"""How Faiss holds whole rows: as float32, as scalar codes, or as RaBitQ's."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...indexes.ivf.rabitq import Codes, random_signs, rotated, stored_codes
from ...indexes.ivf.sq import LARGEST_HALF, fitted_grid
from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host
from ...runtime.plan import Plan, Stage
from ...stages.graph.beam_search import View
from ...stages.metrics import as_compared
from ...stages.outliers import InlierBox
from ...stages.sample import Sample, sample_of_index
from ...stages.work import copying
from ...storage.costs import reads, writes
from ..centre import centre_of
from ..format import Export, Part
from ..rows import stored_rows
from . import rabitq
from .fields import count, flat_tag, index_header, later_vector, scalar_quantizer
from .options import FaissOptions, holds_exactly

_SAMPLE_ROWS, _SAMPLE_VALUES = 65_536, 2**23
_DEVIATIONS = 3.0  # a walk that skips a row for its signs may lose all that lies beyond it


@dataclass(frozen=True)
class RowStorage:
    """As float32. The others differ from this."""

    export: Export
    options: FaissOptions
    graph_tag = b"IHNf"

    @property
    def row_bytes(self) -> int:
        return 4 * self.export.manifest.dim

    @property
    def is_exact(self) -> bool:
        manifest = self.export.manifest
        return holds_exactly(self.options.storage_for(manifest), manifest)

    def stages(self) -> Plan:
        """The methods below need these to have run."""
        return []

    def encoder(self) -> Callable[[Host], Host]:
        """From the index's rows to those of the file."""
        export, float32 = self.export, np.dtype(np.float32)
        plain = partial(stored_rows, metric=export.manifest.metric, dtype=float32)
        return (
            (lambda rows: plain(rows) - centre_of(export.index)) if self.options.centre else plain
        )

    def view(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        """The rows as a graph's walk compares them, and what makes queries fit those."""
        metric = self.export.manifest.metric
        return View(partial(as_compared, kernels, metric=metric), metric == "ip"), lambda q: q

    def rotation(self) -> Callable[[], Host] | None:
        return None

    def parts(self) -> list[Part]:
        """An index that compares with every row."""
        manifest = self.export.manifest
        head = index_header(flat_tag(manifest.metric), manifest)
        return [Part.of(head, count(manifest.rows * manifest.dim)), self._codes()]

    def _codes(self) -> Part:
        work = copying(
            4 * self.export.manifest.rows * self.export.manifest.dim * (not self.is_exact)
        )
        return self.export.rows_part(self.row_bytes, self._encoded, "vectors", work=work)

    def _encoded(self, start: int, stop: int) -> Iterator[Host]:
        encode, batches = self.encoder(), self.export.stream(["vectors"], start, stop)
        return (encode(rows) for _, _, (rows,) in batches)

    def _fitting(self) -> Plan:
        manifest = self.export.manifest
        rows = min(manifest.rows, _SAMPLE_ROWS, max(1024, _SAMPLE_VALUES // manifest.dim))
        sampling, sample = sample_of_index(self.export.index, self.export.scratch, "storage", rows)
        cost = reads(sample.nbytes(rows), 4) + writes(12 * manifest.dim)
        peak = 24 * rows * manifest.dim
        return [
            sampling,
            Stage.on_host("fit storage", partial(self._fit, sample), 1, peak, cost=cost),
        ]

    def _fit(self, sample: Sample, _: int) -> None:
        kernels, metric = active_kernels(), self.export.manifest.metric
        vectors = as_compared(kernels, sample.load()[1].astype(np.float32), metric)
        mean = InlierBox.of(kernels, vectors).mean(kernels, vectors)
        grid = fitted_grid(kernels, vectors - mean, vectors if metric == "ip" else None, 8)
        grid[0] += kernels.get(mean)
        self.export.scratch.save("fitted", mean=kernels.get(mean), grid=grid)


class ScalarStorage(RowStorage):
    """8-bit rows keep their values, on a grid with steps of one.

    Faiss's own type for them would cut queries to whole numbers too.
    """

    graph_tag = b"IHNs"

    @property
    def bits(self) -> int:
        return 16 if self.options.storage == "fp16" else 8

    @property
    def row_bytes(self) -> int:
        return self.export.manifest.dim * self.bits // 8

    def stages(self) -> Plan:
        return [] if self.is_exact or self.bits == 16 else self._fitting()

    def grid(self) -> Host:
        if not self.is_exact:
            return self.export.scratch.load("fitted", "grid")["grid"]
        lows = np.full(self.export.manifest.dim, np.iinfo(self.export.manifest.dtype).min, "f4")
        centre = centre_of(self.export.index) if self.options.centre else 0
        return np.stack([lows - centre, np.ones_like(lows)])

    def encoder(self) -> Callable[[Host], Host]:
        kernels, manifest, floats = active_kernels(), self.export.manifest, super().encoder()
        if self.bits == 16:
            return lambda rows: floats(rows).clip(-LARGEST_HALF, LARGEST_HALF).astype(np.float16)
        if self.is_exact:
            return lambda rows: rows.view(np.uint8) ^ np.uint8(128 * (manifest.dtype == "int8"))
        encode = self._rounding(kernels)[0]
        return lambda rows: kernels.get(encode(rows))

    def view(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        view, asked = super().view(kernels)
        if self.is_exact:
            return view, asked
        if self.bits == 16:
            halves = self.encoder()
            return view._replace(of_rows=lambda rows: kernels.put(halves(rows))), asked
        encode, lows, steps = self._rounding(kernels)
        return view._replace(of_rows=lambda rows: lows + steps * encode(rows)), asked

    def quantizer(self) -> list[Part]:
        return scalar_quantizer(self.export.manifest.dim, self.bits, self.grid)

    def parts(self) -> list[Part]:
        manifest = self.export.manifest
        length = Part.of(count(manifest.rows * self.row_bytes))
        return [Part.of(index_header(b"IxSQ", manifest)), *self.quantizer(), length, self._codes()]

    def _rounding(self, kernels: Kernels) -> tuple[Callable[[Host], Array], Array, Array]:
        (lows, steps), metric = map(kernels.put, self.grid()), self.export.manifest.metric

        def encode(rows: Host) -> Array:
            vectors, labels = as_compared(kernels, rows, metric), kernels.xp.zeros(len(rows), "i4")
            return kernels.sq_encode(vectors, lows.reshape(1, -1), labels, steps)

        return encode, lows, steps


class RabitqStorage(RowStorage):
    """The rows less their mean, rotated."""

    graph_tag = b"IHNr"

    @property
    def bits(self) -> int:
        return int(str(self.options.storage).removeprefix("rabitq") or 1)

    @property
    def row_bytes(self) -> int:
        return rabitq.faiss_code_bytes(self.export.manifest.dim, self.bits)

    def stages(self) -> Plan:
        return self._fitting()

    def encoder(self) -> Callable[[Host], Host]:
        encode = self._coding(active_kernels())[0]
        return lambda rows: rabitq.faiss_codes(encode(rows), None, _DEVIATIONS)

    def view(self, kernels: Kernels) -> tuple[View, Callable[[Array], Array]]:
        """With one more column, the estimate of a distance is a product."""
        (encode, turned), xp = self._coding(kernels), kernels.xp

        def of_rows(rows: Host) -> Array:
            codes = encode(rows)
            columns = 2 * codes.scales[:, None] * codes.values(), -(codes.norms**2)
            return kernels.put(np.column_stack(columns).astype(np.float32))

        def asked(queries: Array) -> Array:
            return xp.concatenate([turned(queries), xp.ones((len(queries), 1), "f4")], axis=1)

        return View(of_rows, inner_product=True), asked

    def rotation(self) -> Callable[[], Host]:
        return partial(rabitq.rotation_matrix, self._signs)

    def parts(self) -> list[Part]:
        manifest, is_wide = self.export.manifest, self.bits > 1
        head = index_header(b"Ixrr" if is_wide else b"Ixrq", manifest)
        fields = rabitq.quantizer_fields(manifest.dim, self.bits, False, is_wide)
        return [
            Part.of(head, fields, count(manifest.rows * self.row_bytes)),
            self._codes(),
            *later_vector(manifest.dim, 4, self._rotated_mean),
            Part.of(rabitq.QUERY_BITS, struct.pack("<?", is_wide)),  # the graph's: try signs first
        ]

    @property
    def _signs(self) -> Host:
        return random_signs(self.export.manifest.seed, self.export.manifest.dim)

    def _mean(self) -> Host:
        return self.export.scratch.load("fitted", "mean")["mean"].reshape(1, -1)

    def _rotated_mean(self) -> Host:
        kernels = active_kernels()
        return kernels.get(rotated(kernels, *map(kernels.put, (self._mean(), self._signs))))

    def _coding(self, kernels: Kernels) -> tuple[Callable[[Host], Codes], Callable[[Array], Array]]:
        manifest, signs = self.export.manifest, kernels.put(self._signs)
        turned = partial(rotated, kernels, signs=signs, origin=kernels.put(self._mean()))

        def encode(rows: Host) -> Codes:
            residuals = turned(as_compared(kernels, rows, manifest.metric))
            stored = kernels.get(stored_codes(kernels, residuals, self.bits))
            return Codes.of(stored, manifest.dim, self.bits)

        return encode, turned


def storage_of(export: Export, options: FaissOptions) -> RowStorage:
    name = options.storage_for(export.manifest)
    chosen = {"flat": RowStorage, "fp16": ScalarStorage, "sq8": ScalarStorage}
    return chosen.get(name, RabitqStorage)(export, options)
