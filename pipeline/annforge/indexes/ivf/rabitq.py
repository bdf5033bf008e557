"""`ivf-rabitq`: a few bits for each value of a randomly rotated residual. It trains no codebook.

The method is that of Gao and Long (2024), with the extra bits of Gao and others (2025). A code
estimates a product with its residual without bias, and the residual's length is kept exactly.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from ...kernels import Kernels
from ...kernels.arrays import Array, Host
from ...kernels.rabitq import NORM, SCALE, SIGN_SCALE, RabitqLists, code_bytes
from ...runtime.plan import Plan, Stage, task_rng
from ...stages.job import Job
from ...stages.outliers import InlierBox
from ...stages.packed_codes import unpacked
from ...stages.work import copying
from ...storage.costs import Cost, writes
from ...storage.index import Manifest
from ...storage.sources import Source
from ..kind import Values
from ..probing import Scan, list_counts
from .codec import Codec, ReadModel
from .kind import Ivf
from .params import IvfParams, RefinedSearch

MOST_BITS, _ROUNDS = 9, 4
_CENTROID_ALONG = 3  # one more column of factors, under inner product


class IvfRabitqParams(IvfParams):
    kind = "ivf-rabitq"

    bits_per_dim: int = Field(1, ge=1, le=MOST_BITS, description="Bits for each dimension.")


def random_signs(seed: int, dim: int) -> Host:
    """For `Kernels.rotate`."""
    return task_rng(seed, "rotation").choice(np.array([-1, 1], np.float32), (_ROUNDS, dim))


def rotated(
    kernels: Kernels, vectors: Array, signs: Array, origin: Array = None, inverse: bool = False
) -> Array:
    origin = kernels.xp.zeros(vectors.shape[1], np.float32) if origin is None else origin
    labels = kernels.xp.zeros(len(vectors), np.int32)
    return kernels.rotate(vectors, origin.reshape(1, -1), labels, signs, inverse)


class Codes(NamedTuple):
    """Some rows' codes, taken apart on the host. The factors are float64."""

    signs: Host
    extra: Host  # still packed
    norms: Host
    scales: Host
    sign_scales: Host  # of the signs alone, taken as -1 and 1
    centroid_products: Host  # of each residual; zero, unless the metric is inner product
    dim: int
    bits: int

    @classmethod
    def of(cls, stored: Host, dim: int, bits: int) -> Codes:
        signs, extra, rest = np.hsplit(stored, np.cumsum(code_bytes(dim, bits)))
        factors = list(np.ascontiguousarray(rest).view("<f4").T.astype(np.float64))
        if bits == 1:
            factors.insert(SIGN_SCALE, factors[SCALE] / 2)
        along = factors[_CENTROID_ALONG] if len(factors) > _CENTROID_ALONG else 0
        norms, scales, sign_scales = factors[:_CENTROID_ALONG]
        return cls(signs, extra, norms, scales, sign_scales, along * norms, dim, bits)

    def sign_bits(self) -> Host:
        return np.unpackbits(self.signs, axis=1, count=self.dim, bitorder="little")

    def extra_values(self) -> Host:
        return unpacked(self.extra, self.bits - 1, self.dim) if self.bits > 1 else self.extra

    def values(self) -> Host:
        """What the codes stand for, before their scales."""
        levels = np.float32(2 ** (self.bits - 1))
        signed = self.sign_bits() * levels - (levels - np.float32(0.5))
        return signed + self.extra_values() if self.bits > 1 else signed


def stored_codes(kernels: Kernels, residuals: Array, bits: int, along: Array = None) -> Array:
    """Each code, and its factors. `along` has the centroids' products with the residuals."""
    xp, (codes, factors) = kernels.xp, kernels.rabitq_encode(residuals, bits)
    kept = [factors[:, : SIGN_SCALE + (bits > 1)]]
    if along is not None:  # it is stored over the norm, which float32 holds at any scale
        kept.append((along / xp.maximum(factors[:, NORM], 1e-37)).astype(np.float32)[:, None])
    return xp.concatenate([codes, xp.concatenate(kept, axis=1).view(np.uint8)], axis=1)


class RabitqCodec(Codec):
    def __init__(self, kernels: Kernels, params: Mapping[str, Any], model: ReadModel) -> None:
        super().__init__(kernels, params, model)
        self._signs, self._bits = kernels.put(model("rotation_signs")), params["bits_per_dim"]
        self._inner_product, self._dim = params["metric"] == "ip", self._centroids.shape[1]

    @cached_property
    def _origin(self) -> Array:
        """Queries and centroids are rotated about it, so that float32 keeps their differences."""
        middle = InlierBox.of_ordered(self._kernels, self._centroids).median
        return self._kernels.put((middle * (not self._inner_product)).astype(np.float32))

    @cached_property
    def rotated_centroids(self) -> Array:
        return self.rotated(self._centroids)

    @cached_property
    def _rotated_in_float64(self) -> Array:
        return self.rotated_centroids.astype(np.float64)

    def rotated(self, vectors: Array) -> Array:
        return rotated(self._kernels, vectors, self._signs, self._origin)

    def encode(self, rows: Host, vectors: Array, labels: Array) -> Array:
        kernels, along = self._kernels, None
        residuals = kernels.rotate(vectors, self._centroids, labels, self._signs)
        if self._inner_product:
            along = kernels.dot_by_label(residuals, labels, self._rotated_in_float64)
        return stored_codes(kernels, residuals, self._bits, along)

    def decode(self, codes: Host, labels: Host) -> Host:
        """A residual gets its code's direction, and its own length."""
        kernels, parts = self._kernels, Codes.of(codes, self._dim, self._bits)
        values = parts.values()
        values *= (parts.norms / np.linalg.norm(values, axis=1)).astype(np.float32)[:, None]
        residuals = rotated(kernels, kernels.put(values), self._signs, inverse=True)
        return kernels.get(residuals + self._centroids[kernels.put(labels)])

    def load(self, offsets: Array, ids: Array, codes: Host, labels: Host) -> RabitqLists:
        parts = Codes.of(codes, self._dim, self._bits)
        scales = parts.scales * (-1 if self._inner_product else -2)
        biases = -parts.centroid_products if self._inner_product else parts.norms**2
        arrays = map(self._kernels.put, (parts.signs, parts.extra_values(), scales, biases))
        return RabitqLists(offsets, ids, *arrays, self._bits)  # type: ignore[call-arg]

    def scan(self, lists: RabitqLists, scan: Scan, settings: RefinedSearch) -> None:
        (queries, probes, best, allowed), least = scan, -np.inf if self._inner_product else 0
        rotated_sides = self.rotated_centroids, self.rotated(queries)
        self._kernels.scan_rabitq(lists, *rotated_sides, probes, least, best, allowed)

    @staticmethod
    def loaded_bytes(params: Mapping[str, Any], dim: int) -> int:
        return 32 + 8 * dim * (params["bits_per_dim"] > 1)


class IvfRabitq(Ivf[IvfRabitqParams, RefinedSearch]):
    params, search_params, codec = IvfRabitqParams, RefinedSearch, RabitqCodec
    lossless, model = False, ("centres", "rotation_signs")

    def code_shape(self, params: IvfRabitqParams, source: Source) -> tuple[int, Any]:
        factors = 2 + (params.bits_per_dim > 1) + (params.metric == "ip")
        return sum(code_bytes(source.dim, params.bits_per_dim)) + 4 * factors, np.uint8

    def training(self, params: IvfRabitqParams, job: Job, rows: int) -> Plan:
        size = 4 * _ROUNDS * job.dim
        drawing = partial(_store_signs, job)
        return [Stage.on_host("draw rotation", drawing, 1, 4 * size, cost=writes(size, 2))]

    def encoding_cost(self, params: IvfRabitqParams, job: Job) -> Cost:
        return copying(job.rows * job.dim * (4 if params.bits_per_dim == 1 else 12))

    def recall_remedy(self, manifest: Manifest) -> str:
        bits = manifest.params["bits_per_dim"]
        return f"raise bits_per_dim from {bits}" if bits < MOST_BITS else "build ivf-flat"

    def tuning_grid(self, source: Source) -> list[Values]:
        return [{"n_lists": list_counts(source.rows)[0], "bits_per_dim": b} for b in (4, 2, 1)]

    def serving_grid(self, source: Source) -> list[list[Values]]:
        lists = {"n_lists": list_counts(source.rows)[0]}
        return [[lists | {"bits_per_dim": bits} for bits in range(MOST_BITS, 0, -1)]]


def _store_signs(job: Job, _: int) -> None:
    job.arrays.put("rotation_signs", random_signs(job.seed, job.dim))


KIND = IvfRabitq()
