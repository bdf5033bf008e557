"""An index in parts is searched and checked part by part, with its rows numbered throughout."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from ..kernels.arrays import Array, Host, TopK
from ..runtime.plan import Plan
from ..stages.bitset import Bitset
from ..stages.checks import id_checks
from ..stages.exact import VectorReader
from ..storage.blocks import Blocks, overlaps
from ..storage.index import StoredIndex
from . import kind_named
from .kind import Kind, SearchContext, Searcher


def kind_of(index: StoredIndex) -> Kind[Any, Any]:
    """For what reads an index's arrays."""
    kind = kind_named(index.manifest.kind)
    return cast(Kind[Any, Any], _InParts(kind)) if index.parts else kind


class _InParts:
    def __init__(self, kind: Kind[Any, Any]) -> None:
        self._kind, self.lossless = kind, kind.lossless

    def searcher(self, context: SearchContext) -> Searcher[Any]:
        return PartsSearcher([self._kind.searcher] * len(context.index.parts), context)

    def entry_blocks(self, index: StoredIndex) -> Blocks:
        return index.manifest.blocks

    def entries(self, index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
        edges, rows, vectors = index.part_edges, [], []
        for number, first, last in overlaps(np.diff(edges).tolist(), start, stop):
            found = self._kind.entries(index.parts[number], first, last)
            rows.append(found[0] + edges[number])
            vectors.append(found[1])
        return np.concatenate(rows), np.concatenate(vectors)

    def checks(self, index: StoredIndex, memory_bytes: int) -> Plan:
        own = (stage for part in index.parts for stage in self._kind.checks(part, memory_bytes))
        return [*own, *id_checks(index, memory_bytes)]

    def histograms(self, index: StoredIndex) -> dict[str, Host]:
        found = [self._kind.histograms(part) for part in index.parts]
        return {title: _added([each[title] for each in found]) for title in found[0]}


def _added(counts: list[Host]) -> Host:
    longest = max(map(len, counts))
    return np.sum([np.pad(each, (0, longest - len(each))) for each in counts], axis=0)


class PartsSearcher(Searcher[Any]):
    """It merges each part's top-k by cost, and asks no part of which a filter allows nothing."""

    def __init__(
        self, searchers: Sequence[Callable[[SearchContext], Searcher[Any]]], context: SearchContext
    ) -> None:
        super().__init__(context)
        self._makers, self._made = searchers, dict[int, Searcher[Any]]()
        self._ranges = list(pairwise(context.index.part_edges))

    def search(self, queries: Array, k: int, settings: Any, allowed: Bitset | None) -> TopK:
        return self._merged(lambda part, own, _: part.search(queries, k, settings, own), k, allowed)

    def search_from_rows(
        self, rows: Array, queries: Array, k: int, settings: Any, allowed: Bitset | None
    ) -> TopK:
        def search(part: Searcher[Any], own: Bitset | None, edges: tuple[int, int]) -> TopK:
            inside = self._kernels.xp.where(
                (rows >= edges[0]) & (rows < edges[1]), rows - edges[0], -1
            )
            return part.search_from_rows(inside, queries, k, settings, own)

        return self._merged(search, k, allowed)

    def exhaustive(self, queries: Array, k: int, settings: Any, allowed: Bitset | None) -> TopK:
        return self._merged(
            lambda part, own, _: part.exhaustive(queries, k, settings, own), k, allowed
        )

    def _merged(
        self,
        search: Callable[[Searcher[Any], Bitset | None, tuple[int, int]], TopK],
        k: int,
        allowed: Bitset | None,
    ) -> TopK:
        best = None
        for number, (start, stop) in enumerate(self._ranges):
            own = allowed and Bitset.of_masks([allowed.mask(start, stop)], stop - start)
            if own and not own.size:
                continue
            own = own if own and own.size < own.rows else None
            costs, ids = map(self._kernels.get, search(self._searcher(number), own, (start, stop)))
            found = TopK(np.where(ids < 0, np.inf, costs), np.where(ids < 0, -1, ids + start))
            found = TopK(*map(np.hstack, zip(best, found, strict=True))) if best else found
            order = np.lexsort((found.ids < 0, found.costs))[:, :k]
            best = TopK(*(np.take_along_axis(side, order, axis=1) for side in found))
        assert best
        return TopK(*map(self._kernels.put, best))

    def _searcher(self, number: int) -> Searcher[Any]:
        if number not in self._made:
            context, (start, stop) = self._context, self._ranges[number]
            part = context.index.parts[number]
            self._made[number] = self._makers[number](
                replace(
                    context,
                    index=part,
                    budget=context.budget.share((stop - start) / self._manifest.rows),
                    originals=partial(_originals, context.originals, start, part),
                )
            )
        return self._made[number]


def _originals(whole: Callable[[], VectorReader], first: int, part: StoredIndex) -> VectorReader:
    read, manifest = whole().read, part.manifest
    return VectorReader(lambda a, b: read(first + a, first + b), manifest.blocks, manifest.metric)
