"""Probe the nearest leaves, score their codes by table, and re-rank the best."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.arrays import Array, Best, CodeLists
from ...stages.exact import Rows
from ..kind import Opened
from .encode import from_bfloat16
from .params import ScannSearch, default_probes

DEFAULT_REFINE = 10
_TABLE_VALUES = 2**22  # for one batch of queries


class ScannSearcher:
    def __init__(self, opened: Opened) -> None:
        self._opened, self._kernels = opened, opened.kernels
        self._arrays, self._manifest = opened.index.arrays, opened.index.manifest
        self._inner_product = self._manifest.metric == "ip"
        self._centres = self._kernels.put(self._arrays.read("centres"))
        self._codebook = self._kernels.put(self._arrays.read("codebook"))
        self._bounds = np.arange(0, self._manifest.dim + 1, self._manifest.params["pq_dim"])
        # Distances do not depend on the origin, and float32 keeps most digits near it.
        self._origin = self._centres.mean(axis=0) * np.float32(not self._inner_product)
        row_bytes = 6 * len(self._bounds) + 96  # two entries, while they are being sorted
        self._segments = self._manifest.blocks.spans(opened.budget.usable // 2 // row_bytes)
        self._held = list(self._read_lists()) if len(self._segments) == 1 else None

    def __call__(self, queries: Array, k: int, settings: ScannSearch) -> Best:
        kernels, leaves = self._kernels, len(self._centres)
        reordering = self._manifest.statistics["reordering"]
        refine = settings.refine or (DEFAULT_REFINE if reordering else 1)
        probes = Best.empty(
            kernels.xp, len(queries), min(settings.n_probes or default_probes(leaves), leaves)
        )
        kernels.exact_search(queries, self._centres, 0, self._inner_product, probes)
        found = self._scan(queries, probes, min(k * refine, max(k, self._manifest.rows)))
        if reordering == "bfloat16":
            return self._rounded_rows().rerank(kernels, queries, found.ids, k)
        if reordering or refine > 1:
            return self._opened.originals().rerank(kernels, queries, found.ids, k)
        return found

    def _scan(self, queries: Array, probes: Best, k: int) -> Best:
        """|q - c - r|^2 = |q - c|^2 - 2 q.r + (|c + r|^2 - |c|^2): a probe, a table and a bias."""
        xp, subspaces = self._kernels.xp, len(self._bounds) - 1
        best = Best.empty(xp, len(queries), k)
        words = self._codebook.reshape(len(self._codebook), subspaces, -1).transpose(1, 2, 0)
        scaled = (queries - self._origin) * np.float32(-1 if self._inner_product else -2)
        batch = max(1, _TABLE_VALUES // (subspaces * len(self._codebook)))
        for lists in self._held or self._read_lists():
            for start in range(0, len(queries), batch):
                rows = slice(start, start + batch)
                parts = scaled[rows].reshape(-1, subspaces, words.shape[1]).transpose(1, 0, 2)
                tables = xp.ascontiguousarray((parts @ words).transpose(1, 0, 2))
                mine = Best(best.costs[rows], best.ids[rows])
                self._kernels.scan_lists(lists, tables, probes.ids[rows], probes.costs[rows], mine)
        return best

    def _read_lists(self) -> Iterator[CodeLists]:
        kernels, xp = self._kernels, self._kernels.xp
        for start, stop in self._segments:
            leaves, *both = (
                kernels.put(self._arrays.read(name, start, stop))
                for name in ("leaves", "codes", "soar_codes")
            )
            labels = xp.ascontiguousarray(leaves.T).reshape(-1)
            entries = xp.arange(len(labels), dtype=np.int32)
            groups = kernels.group_by_label(entries, labels.reshape(-1, 1), len(self._centres))
            codes = xp.concatenate(both)[groups.members]
            biases = xp.zeros(len(codes), np.float32)
            if not self._inner_product:
                centres, bounds = self._centres - self._origin, kernels.put(self._bounds)
                biases = kernels.pq_biases(
                    codes, centres, labels[groups.members], self._codebook, bounds
                )
            spilled, rows = groups.members >= stop - start, groups.members % (stop - start)
            ids, homes = (
                start + rows.astype(np.int64),
                xp.where(spilled, labels[rows], np.int32(-1)),
            )
            yield CodeLists(kernels.put(np.append(0, groups.stops)), ids, codes, biases, homes)

    def _rounded_rows(self) -> Rows:
        return Rows(
            lambda start, stop: from_bfloat16(self._arrays.read("bfloat16", start, stop)),
            self._manifest.blocks,
            self._manifest.metric,
        )
