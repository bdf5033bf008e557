"""Probe the nearest leaves, score their codes by table, and re-rank the best."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...kernels.arrays import Array, CodeLists, Host, TopK
from ...runtime.budget import Budget
from ...stages.bitset import Bitset
from ...stages.exact import VectorReader
from ...stages.nearest import rows_by_label
from ...stages.work import copying, exact_search
from ...storage.blocks import Blocks
from ...storage.costs import reads
from ...storage.index import Manifest, StoredIndex
from ..adc import AdcScanner, scanning_costs
from ..kind import SearchContext, SearchCosts
from ..probing import ProbingSearcher, Scan, usual_probes
from .encode import from_bfloat16
from .params import ScannSearch, default_probes

DEFAULT_REFINE = 10


def search_costs(index: StoredIndex, queries: int, budget: Budget) -> SearchCosts:
    """An index that does not fit is read and sorted again for every search."""
    arrays, manifest, params = index.arrays, index.manifest, index.manifest.params
    leaves, dim, subspaces = params["n_leaves"], manifest.dim, manifest.dim // params["pq_dim"]
    entries = 2 * manifest.rows
    scanned, biased = entries * queries * usual_probes(leaves) / leaves, manifest.metric != "ip"
    biases, searching = scanning_costs(entries * biased, scanned, subspaces, 2 ** params["pq_bits"])
    lists = arrays.reading_cost("leaves", "codes", "soar_codes") + biases
    lists += copying(entries * (2 * subspaces + 128))
    searching += exact_search(leaves, queries, dim)
    if "bfloat16" in arrays:  # each block that holds a candidate
        blocks, candidates = len(manifest.blocks), 10 * DEFAULT_REFINE
        shares = (-math.expm1(-count * candidates / blocks) for count in (1, queries))
        rounded = arrays.reading_cost("bfloat16") + copying(4 * manifest.rows * dim)
        searching += sum(shares) * rounded
    model = reads(4 * leaves * dim, 2) + arrays.reading_cost("leaves")
    if len(_spans(manifest, budget)) == 1:
        return SearchCosts(model + lists, searching)
    return SearchCosts(model, lists + searching)


def _spans(manifest: Manifest, budget: Budget) -> Blocks:
    """The rows that a search holds at once: two entries of each, while they are being sorted."""
    row_bytes = 6 * (manifest.dim // manifest.params["pq_dim"] + 1) + 96
    return manifest.blocks.spans(budget.usable // 2 // row_bytes)


class ScannSearcher(ProbingSearcher[ScannSearch]):
    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        kernels, manifest = self._kernels, self._manifest
        codebook = kernels.put(self._arrays.read("codebook"))
        bounds = kernels.put(np.arange(0, manifest.dim + 1, manifest.params["pq_dim"]))
        self._scanner = AdcScanner(kernels, self._centroids, codebook, bounds, manifest.metric)
        self._spans = _spans(manifest, context.budget)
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
        for lists in self._held or self._read_lists(scan.probes.ids):
            self._scanner.scan(lists, scan)

    def _sizes(self) -> Host:
        count, blocks = len(self._centroids), self._arrays.stream("leaves")
        return np.sum([np.bincount(each[each >= 0], minlength=count) for each in blocks], axis=0)

    def _read_lists(self, probes: Array | None = None) -> Iterator[CodeLists]:
        """Of the probed leaves, or of all."""
        kernels, xp, count = self._kernels, self._kernels.xp, len(self._centroids)
        wanted = xp.full(count + 1, -1, np.int32)  # the last is for rows with no second leaf
        chosen = xp.arange(count, dtype=np.int32) if probes is None else probes.reshape(-1)
        wanted[chosen] = chosen
        for start, stop in self._spans:
            leaves, *both = (
                kernels.put(self._arrays.read(name, start, stop))
                for name in ("leaves", "codes", "soar_codes")
            )
            labels = xp.ascontiguousarray(leaves.T).reshape(-1)
            groups = rows_by_label(kernels, wanted[labels], count)
            codes = xp.concatenate(both).take(groups.members, axis=0)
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
