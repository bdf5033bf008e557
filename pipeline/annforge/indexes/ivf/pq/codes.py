"""IVF-PQ's codes: made, packed, and scanned by lookup tables."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ....kernels import Kernels
from ....kernels.arrays import Array, CodeLists, Host
from ....stages.packed_codes import packed, unpacked
from ....stages.pq import decoded, encode_around
from ...adc import AdcScanner
from ...probing import Scan
from ..codec import Codec, ReadModel
from .params import IvfPqParams, IvfPqSearch
from .training import POINTS_AT_A_TIME, nearest_codewords, subvector_labels


class ProductCodes(Codec):
    def __init__(self, kernels: Kernels, params: Mapping[str, Any], model: ReadModel) -> None:
        super().__init__(kernels, params, model)
        self._pq, dim = IvfPqParams(**params), self._centroids.shape[1]
        self._codebook = kernels.put(model("codebook"))
        self._rotation = kernels.put(model("rotation")) if self._pq.rotates(dim) else None
        self._bounds = kernels.put(np.arange(self._pq.pq_dim + 1) * self._pq.subspace_width(dim))

    @cached_property
    def _scanner(self) -> AdcScanner:
        quantizer = self._codebook, self._bounds
        return AdcScanner(
            self._kernels, self._centroids, *quantizer, self._pq.metric, self._rotation
        )

    def encode(self, rows: Host, vectors: Array, labels: Array) -> Array:
        kernels, quantizer = self._kernels, (self._codebook, self._bounds)
        if self._rotation is None and not self._pq.per_cluster:
            codes = kernels.pq_encode(vectors, self._centroids, labels, *quantizer)
        else:
            residuals = self._rotated(vectors - self._centroids[labels])
            if self._pq.per_cluster:
                codes = self._encode_by_list(residuals, labels)
            else:
                zero = kernels.xp.zeros(residuals.shape[1], np.float32)
                codes = encode_around(kernels, residuals, zero, *quantizer)
        return packed(kernels.xp, codes, self._pq.pq_bits)

    def decode(self, codes: Host, labels: Host) -> Host:
        kernels, pq = self._kernels, self._pq
        numbers, lists = kernels.put(unpacked(codes, pq.pq_bits, pq.pq_dim)), kernels.put(labels)
        if pq.per_cluster:
            residuals = self._codebook[lists[:, None], numbers].reshape(len(codes), -1)
        else:
            residuals = decoded(kernels, numbers, self._codebook)
        if self._rotation is not None:
            residuals = residuals @ self._rotation.T
        return kernels.get(residuals + self._centroids[lists])

    def load(self, offsets: Array, ids: Array, codes: Host, labels: Host) -> CodeLists:
        kernels, pq, biases = self._kernels, self._pq, None
        numbers = kernels.put(unpacked(codes, pq.pq_bits, pq.pq_dim))
        if not pq.per_cluster and pq.metric != "ip":
            biases = self._scanner.biases(numbers, kernels.put(labels))
        return CodeLists(offsets, ids, numbers, biases)

    def scan(self, lists: CodeLists, scan: Scan, settings: IvfPqSearch) -> None:
        half_sums, dtype = settings.internal_distance_dtype == "float16", settings.lut_dtype
        dtype = "float16" if half_sums and dtype == "float32" else dtype
        if dtype != "float32":  # a table for one list spans less, so it rounds less
            lists = lists._replace(biases=None)
        carveout = settings.preferred_smem_carveout
        self._scanner.scan(lists, scan, table_dtype=dtype, half_sums=half_sums, carveout=carveout)

    @cached_property
    def _rotated_axes(self) -> Array:
        assert self._rotation is not None
        return self._kernels.xp.ascontiguousarray(self._rotation.T)

    def _rotated(self, vectors: Array) -> Array:
        if self._rotation is None:
            return vectors
        return self._kernels.multiply(vectors, self._rotated_axes)

    def _encode_by_list(self, residuals: Array, labels: Array) -> Array:
        kernels = self._kernels
        subspaces = self._pq.pq_dim
        _, codewords, width = self._codebook.shape
        size, found = max(1, POINTS_AT_A_TIME // subspaces), []
        for start in range(0, len(labels), size):
            subvectors = residuals[start : start + size].reshape(-1, width)
            lists = subvector_labels(kernels, labels[start : start + size], subspaces)
            found.append(nearest_codewords(kernels, subvectors, lists, self._codebook) % codewords)
        return kernels.xp.concatenate(found).astype(np.uint8).reshape(-1, subspaces)
