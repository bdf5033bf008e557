"""Probe the nearest leaves, score their codes by table, and re-rank the best."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.arrays import Array, CodeLists, Host, TopK
from ...stages.bitset import Bitset
from ...stages.exact import VectorReader
from ...stages.nearest import rows_by_label
from ..adc import AdcScanner
from ..kind import SearchContext
from ..probing import ProbingSearcher, Scan
from .encode import from_bfloat16
from .params import ScannSearch, default_probes

DEFAULT_REFINE = 10


class ScannSearcher(ProbingSearcher[ScannSearch]):
    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        kernels, manifest = self._kernels, self._manifest
        codebook = kernels.put(self._arrays.read("codebook"))
        bounds = kernels.put(np.arange(0, manifest.dim + 1, manifest.params["pq_dim"]))
        self._scanner = AdcScanner(kernels, self._centroids, codebook, bounds, manifest.metric)
        row_bytes = 6 * len(bounds) + 96  # two entries, while they are being sorted
        self._spans = self._manifest.blocks.spans(context.budget.usable // 2 // row_bytes)
        self._held = list(self._read_lists()) if len(self._spans) == 1 else None

    def search(self, queries: Array, k: int, settings: ScannSearch, allowed: Bitset | None) -> TopK:
        kernels, reordering = self._kernels, self._manifest.statistics["reordering"]
        refine = settings.refine or (DEFAULT_REFINE if reordering else 1)
        probes = self._probes(settings.n_probes, default_probes(len(self._centroids)), allowed)
        found = self._probe(queries, self._candidates(k, refine), probes, settings, allowed)
        if reordering == "bfloat16":
            return self._rounded_rows().rerank(kernels, queries, found.ids, k)
        if reordering or refine > 1:
            return self._context.originals().rerank(kernels, queries, found.ids, k)
        return found

    def exhaustive(
        self, queries: Array, k: int, settings: ScannSearch, allowed: Bitset | None
    ) -> TopK:
        if self._manifest.statistics["reordering"] == "bfloat16":
            return self._rounded_rows().search(self._kernels, queries, k, allowed)
        return super().exhaustive(queries, k, settings, allowed)

    def _scan(self, scan: Scan, settings: ScannSearch) -> None:
        for lists in self._held or self._read_lists():
            self._scanner.scan(lists, scan)

    def _sizes(self) -> Host:
        count, blocks = len(self._centroids), self._arrays.stream("leaves")
        return np.sum([np.bincount(each[each >= 0], minlength=count) for each in blocks], axis=0)

    def _read_lists(self) -> Iterator[CodeLists]:
        kernels, xp = self._kernels, self._kernels.xp
        for start, stop in self._spans:
            leaves, *both = (
                kernels.put(self._arrays.read(name, start, stop))
                for name in ("leaves", "codes", "soar_codes")
            )
            labels = xp.ascontiguousarray(leaves.T).reshape(-1)
            groups = rows_by_label(kernels, labels, len(self._centroids))
            codes = xp.concatenate(both)[groups.members]
            biases = xp.zeros(len(codes), np.float32)
            if not self._inner_product:
                biases = self._scanner.biases(codes, labels[groups.members])
            spilled, rows = groups.members >= stop - start, groups.members % (stop - start)
            ids = start + rows.astype(np.int64)
            # A query that probes both of a row's leaves must count the row only once.
            primary_leaves = xp.where(spilled, labels[rows], np.int32(-1))
            offsets = kernels.put(np.append(0, groups.stops))
            yield CodeLists(offsets, ids, codes, biases, primary_leaves)

    def _rounded_rows(self) -> VectorReader:
        return VectorReader(
            lambda start, stop: from_bfloat16(self._arrays.read("bfloat16", start, stop)),
            self._manifest.blocks,
            self._manifest.metric,
        )
