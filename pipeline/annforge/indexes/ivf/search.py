"""Probes the nearest lists: in memory if they all fit, and otherwise straight from storage."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from ...kernels.arrays import Array, Host, TopK, split_ranges
from ...runtime.budget import Budget
from ...stages.bitset import Bitset
from ...storage.index import StoredIndex
from ...storage.lists import Lists
from ..kind import SearchContext
from ..probing import ProbingSearcher, Scan
from .codec import Codec
from .params import DEFAULT_PROBES, IvfSearch, RefinedSearch

S = TypeVar("S", bound=IvfSearch)


def fitting_rows(index: StoredIndex, codec: type[Codec], lossless: bool, budget: Budget) -> int:
    """The entries that a search holds at once."""
    codes, manifest = index.segments["list_codes"][0], index.manifest
    widened = 2 if codes.dtype == "uint8" and not lossless else 6
    row_bytes = codes.shape[1] * (widened + np.dtype(codes.dtype).itemsize) + 48
    row_bytes += codec.loaded_bytes(manifest.params, manifest.dim)
    return max(64, budget.usable // 2 // row_bytes)


class IvfSearcher(ProbingSearcher[S]):
    def __init__(self, context: SearchContext, codec: type[Codec], lossless: bool) -> None:
        super().__init__(context)
        self._codec = codec(self._kernels, self._manifest.params, self._arrays.read)
        self._lists, self._lossless = Lists.stored(self._arrays), lossless
        self._chunk = self._arrays.segments["list_codes"][0].chunk_rows
        self._fitting = fitting_rows(context.index, codec, lossless, context.budget)
        fits = self._manifest.rows <= self._fitting
        self._held = [self._load(0, self._manifest.rows)] if fits else None

    def search(self, queries: Array, k: int, settings: S, allowed: Bitset | None) -> TopK:
        refine = settings.refine if isinstance(settings, RefinedSearch) else 1
        probes = self._probes(settings.n_probes, DEFAULT_PROBES, allowed)
        found = self._probe(queries, self._candidates(k, refine), probes, settings, allowed)
        if refine == 1:
            return found
        return self._context.originals().rerank(self._kernels, queries, found.ids, k)

    def exhaustive(self, queries: Array, k: int, settings: S, allowed: Bitset | None) -> TopK:
        if self._lossless:
            return self._probe(queries, k, len(self._centroids), settings, allowed)
        return super().exhaustive(queries, k, settings, allowed)

    def _scan(self, scan: Scan, settings: S) -> None:
        for lists in self._held or self._probed(self._kernels.get(scan.probes.ids)):
            self._codec.scan(lists, scan, settings)

    def _sizes(self) -> Host:
        return np.diff(self._lists.offsets)

    def _probed(self, probes: Host) -> Iterator[Any]:
        """Only the probed lists. Those within a chunk of each other are read together."""
        labels = np.unique(probes)
        starts, stops = self._lists.offsets[labels], self._lists.offsets[labels + 1]
        apart = starts[1:] - stops[:-1] > self._chunk
        ranges = starts[np.append(True, apart)], stops[np.append(apart, True)]
        _, starts, stops = split_ranges(*ranges, self._fitting)
        return map(self._load, starts.tolist(), stops.tolist())

    def _load(self, start: int, stop: int) -> Any:
        read = self._lists.read(["list_rows", "list_codes"], start, stop)
        offsets = self._kernels.put(self._lists.within(start, stop))
        rows, codes = read["list_rows"].reshape(-1), read["list_codes"]
        return self._ready(offsets, rows, codes, self._lists.labels(start, stop))

    def _ready(self, offsets: Array, rows: Host, codes: Host, labels: Host) -> Any:
        return self._codec.load(offsets, self._kernels.put(rows), codes, labels)
