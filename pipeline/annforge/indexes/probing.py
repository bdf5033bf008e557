"""What IVF and ScaNN share: they sort rows into lists by centroid, and probe only some lists."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import InputError, MissingSourceError
from ..kernels import active_kernels
from ..kernels.arrays import Array, Host, TopK, ceil_div
from ..stages.bitset import Bitset, bits_on, share_of
from ..stages.edit import Edit
from ..stages.metrics import as_compared
from ..storage.blocks import Blocks
from ..storage.index import Manifest
from .kind import Asked, Kind, Notices, P, S, SearchContext, Searcher, Values

_PROBES_AT_A_TIME = 2**21
_ROWS_PER_DEFAULT_LIST = 10
_DRIFT_RANGES, _DRIFT_ROWS, _SURELY_DRIFTED = 8, 64, 2
_SKEWED = 10  # times the mean size


class Scan(NamedTuple):
    """A batch of queries on its way through the lists. Scanning a list updates `best`."""

    queries: Array
    probes: TopK  # each query's nearest centroids
    best: TopK
    allowed: Array | None  # the filter's bits


class ProbingKind(Kind[P, S]):
    lists_param: str  # the parameter that counts the lists
    search_setting = "n_probes"
    query_cost_exponent = 0.35
    late_kernels: tuple[str, ...] = "rerank", "group_by_label", "sum_by_label"
    keeps_hashes = True

    def resolved_lists(self, params: P, rows: int) -> int:
        """A default number of lists shrinks to suit the rows. One that was chosen must fit."""
        name, lists = self.lists_param, getattr(params, self.lists_param)
        if params.changed(name) and lists > rows:
            raise InputError(f"{name} is {lists}, but there are {rows} rows; lower it")
        if name in params.model_fields_set and lists <= rows:
            return lists
        return min(lists, ceil_div(rows, _ROWS_PER_DEFAULT_LIST))

    def for_fewer_rows(self, params: P, rows: int) -> P:
        if getattr(params, self.lists_param) <= rows:
            return params
        return params.model_copy(update={self.lists_param: ceil_div(rows, _ROWS_PER_DEFAULT_LIST)})

    def most_churn(self, params: P) -> tuple[float, float]:
        return 1, 1

    def drift(self, edit: Edit) -> float:
        """Old rows are decoded, and look nearer to their centroids than they are."""
        kernels, old, new = active_kernels(), edit.old, edit.new_rows
        centroids, metric = kernels.put(old.arrays.read("centres")), old.manifest.metric

        def error(read: Callable[[int, int], Host], rows: int) -> float:
            ranges = [
                (a, min(b, a + _DRIFT_ROWS))
                for a, b in Blocks.even(rows, ceil_div(rows, _DRIFT_RANGES))
            ]
            vectors = as_compared(
                kernels, np.concatenate([read(*each) for each in ranges], dtype=np.float32), metric
            )
            best = TopK.empty(kernels.xp, len(vectors), 1)
            kernels.exact_search(vectors, centroids, 0, False, best)
            return float(np.median(kernels.get(best.costs)))

        usual = error(lambda *rows: self.entries(old, *rows)[1], old.manifest.rows)
        ratio = error(new.read, new.rows) / usual if usual else 1
        return (ratio - 1) * new.rows / edit.rows if ratio > _SURELY_DRIFTED else 0

    def search_range(self, manifest: Manifest, k: int) -> tuple[int, int]:
        return 1, manifest.params[self.lists_param]

    def scaled_to_sample(self, values: Values, share: float) -> Values:
        lists = round(values[self.lists_param] * math.sqrt(share))
        return values | {self.lists_param: max(1, lists)}

    def refine_steps(self, values: Values) -> list[Values]:
        return [{}] if self.lossless else [{}, {"refine": 4}, {"refine": 16}]


class ProbingSearcher(Searcher[Asked]):
    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._centroids = self._kernels.put(self._arrays.read("centres"))
        self._inner_product = self._manifest.metric == "ip"

    def exhaustive(self, queries: Array, k: int, settings: Asked, allowed: Bitset | None) -> TopK:
        try:
            return super().exhaustive(queries, k, settings, allowed)
        except MissingSourceError:
            return self._probe(queries, k, len(self._centroids), settings, allowed)

    def _probes(self, asked: int | None, default: int, allowed: Bitset | None) -> int:
        """The nearest allowed rows lie further off, so a filter widens the default."""
        return min(asked or math.ceil(default / math.sqrt(share_of(allowed))), len(self._centroids))

    def _probe(
        self, queries: Array, k: int, count: int, settings: Asked, allowed: Bitset | None
    ) -> TopK:
        kernels, xp = self._kernels, self._kernels.xp
        best, bits = TopK.empty(xp, len(queries), k), bits_on(kernels, allowed)
        size = max(1, _PROBES_AT_A_TIME // min(count, len(self._centroids)))
        for start in range(0, len(queries), size):
            some = slice(start, start + size)
            probes, found = (
                self._nearest_lists(queries[some], count),
                TopK(*(s[some] for s in best)),
            )
            self._scan(Scan(queries[some], probes, found, bits), settings)
        return best

    def _nearest_lists(self, queries: Array, count: int) -> TopK:
        labels, centroids = self._filled
        probes = TopK.empty(self._kernels.xp, len(queries), min(count, len(labels)))
        self._kernels.exact_search(queries, centroids, labels, self._inner_product, probes)
        return probes

    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        """The lists that are worth a probe, and their centroids."""
        labels = self._kernels.put(np.flatnonzero(self._sizes()))
        return labels, self._centroids[labels]

    def _sizes(self) -> Host:
        """Of the lists. Unless a searcher knows better, none is empty."""
        return np.ones(len(self._centroids))

    def _candidates(self, k: int, refine: int) -> int:
        return min(k * refine, max(k, self._manifest.rows))

    @abstractmethod
    def _scan(self, scan: Scan, settings: Asked) -> None: ...


def usual_probes(lists: int) -> float:
    """The mean of those that a gate tries."""
    return min(lists, max(5, math.sqrt(lists) / 8))


def list_counts(rows: int) -> list[int]:
    """The numbers of lists that are worth a trial, the likeliest first."""
    return [max(1, min(rows // 20, round(factor * math.sqrt(rows)))) for factor in (2, 1, 4)]


def subspace_widths(dim: int) -> list[int]:
    """The widths of PQ subspaces that are worth a trial, the likeliest first."""
    return [width for width in (2, 4, 8, 16, 32) if dim % width == 0] or [1]


def skew_remarks(what: str, skew: float, empty: int) -> Notices:
    if skew < _SKEWED:
        return []
    return [
        f"the {what} are skewed: the largest is {skew:g} times the mean, and {empty} are empty; "
        "look for repeated rows"
    ]
