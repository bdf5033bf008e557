"""Probe the nearest leaves, score their codes by table, and re-rank the best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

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
RESIDUALS = "codes", "soar_codes"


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
    model = reads(4 * leaves * dim, 2) + arrays.reading_cost("leaves")
    if "bfloat16" in arrays:
        rounded = arrays.reading_cost("bfloat16") + copying(4 * manifest.rows * dim)
        if _holds_rows(manifest, budget):
            model += rounded
        else:  # each block that holds a candidate
            blocks, candidates = len(manifest.blocks), 10 * DEFAULT_REFINE
            shares = (-math.expm1(-count * candidates / blocks) for count in (1, queries))
            searching += sum(shares) * rounded
    if len(held_spans(manifest, budget)) == 1:
        return SearchCosts(model + lists, searching)
    return SearchCosts(model, lists + searching)


def held_spans(manifest: Manifest, budget: Budget) -> Blocks:
    """The rows that a search holds at once: two entries of each, while they are being sorted."""
    row_bytes = 6 * (manifest.dim // manifest.params["pq_dim"] + 1) + 96
    return manifest.blocks.spans(budget.usable // 2 // row_bytes)


def _holds_rows(manifest: Manifest, budget: Budget) -> bool:
    return 4 * manifest.rows * manifest.dim <= budget.usable // 3


class ScannSearcher(ProbingSearcher[ScannSearch]):
    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._spans = held_spans(self._manifest, context.budget)

    def search(self, queries: Array, k: int, settings: ScannSearch, allowed: Bitset | None) -> TopK:
        kernels, reordering = self._kernels, self._manifest.statistics["reordering"]
        refine = settings.refine or (DEFAULT_REFINE if reordering else 1)
        probes = self._probes(settings.n_probes, default_probes(len(self._centroids)), allowed)
        found = self._probe(queries, self._candidates(k, refine), probes, settings, allowed)
        if reordering == "bfloat16":
            return self._rounded_rows.rerank(kernels, queries, found.ids, k)
        if reordering or refine > 1:
            return self._context.originals().rerank(kernels, queries, found.ids, k)
        return found

    def exhaustive(
        self, queries: Array, k: int, settings: ScannSearch, allowed: Bitset | None
    ) -> TopK:
        if self._manifest.statistics["reordering"] == "bfloat16":
            return self._rounded_rows.search(self._kernels, queries, k, allowed)
        return super().exhaustive(queries, k, settings, allowed)

    def _scan(self, scan: Scan, settings: ScannSearch) -> None:
        for lists in self._held or self._read_lists(scan.probes.ids):
            self._scanner.scan(lists, scan)

    def _sizes(self) -> Host:
        count, blocks = len(self._centroids), self._arrays.stream("leaves")
        return np.sum([np.bincount(each[each >= 0], minlength=count) for each in blocks], axis=0)

    @cached_property
    def _scanner(self) -> AdcScanner:
        kernels, manifest = self._kernels, self._manifest
        codebook = kernels.put(self._arrays.read("codebook"))
        bounds = kernels.put(np.arange(0, manifest.dim + 1, manifest.params["pq_dim"]))
        return AdcScanner(kernels, self._centroids, codebook, bounds, manifest.metric)

    @cached_property
    def _held(self) -> list[CodeLists] | None:
        return list(self._read_lists()) if len(self._spans) == 1 else None

    def _read_lists(self, probes: Array | None = None) -> Iterator[CodeLists]:
        for lists, labels, primaries in leaf_lists(self._context, self._spans, RESIDUALS, probes):
            biases = None if self._inner_product else self._scanner.biases(lists.codes, labels)
            # A query that probes both of a row's leaves must count the row only once.
            once = self._kernels.xp.where(lists.ids % 2 == 1, primaries, np.int32(-1))
            yield lists._replace(ids=lists.ids // 2, biases=biases, primaries=once)

    @cached_property
    def _rounded_rows(self) -> VectorReader:
        return rounded_rows(self._context, self._manifest.metric)


def leaf_lists(
    context: SearchContext, spans: Blocks, columns: tuple[str, str], probes: Array | None
) -> Iterator[tuple[CodeLists, Array, Array]]:
    """For each span, the entries of the probed leaves or of all, their leaves and their first ones.

    `columns` have the codes for a row's two leaves. Its entries have the ids 2 row and 2 row + 1.
    """
    kernels, xp, params = context.kernels, context.kernels.xp, context.index.manifest.params
    count = params["n_leaves"]
    wanted = xp.full(count + 1, -1, np.int32)  # the last is for rows with no second leaf
    chosen = xp.arange(count, dtype=np.int32) if probes is None else probes.reshape(-1)
    wanted[chosen] = chosen
    for start, stop in spans:
        leaves, *both = (
            kernels.put(context.index.arrays.read(name, start, stop))
            for name in ("leaves", *columns)
        )
        labels = xp.ascontiguousarray(leaves.T).reshape(-1)
        groups = rows_by_label(kernels, wanted[labels], count)
        codes = xp.concatenate(both).take(groups.members, axis=0)
        del both
        second, rows = groups.members // (stop - start), groups.members % (stop - start)
        ids = 2 * (start + rows.astype(np.int64)) + second
        interleaved = kernels.interleave_codes(codes) if params["pq_bits"] == 4 else None
        lists = CodeLists(
            kernels.put(np.append(0, groups.stops)), ids, codes, None, None, interleaved
        )
        yield lists, labels[groups.members], labels[rows]


def rounded_rows(context: SearchContext, metric: str) -> VectorReader:
    """The bfloat16 rows, to be compared by that metric. They are held if they take little room."""
    index = context.index
    rows = VectorReader(
        lambda start, stop: from_bfloat16(index.arrays.read("bfloat16", start, stop)),
        index.manifest.blocks,
        metric,
    )
    return rows.held(context.kernels) if _holds_rows(index.manifest, context.budget) else rows
