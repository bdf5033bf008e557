"""What searches of lists share: choosing the lists to probe, and re-ranking what they give."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from ..errors import MissingSourceError
from ..kernels.arrays import Array, Best, Host
from ..stages.allowed import Allowed, bits_on, share_of
from .kind import Notices, Opened, S, Searcher

_PROBES_AT_A_TIME = 2**21
_SKEWED = 10


class ProbingSearcher(Searcher[S]):
    def __init__(self, opened: Opened) -> None:
        super().__init__(opened)
        self._centres = self._kernels.put(self._arrays.read("centres"))
        self._inner_product = self._manifest.metric == "ip"

    def exhaustive(self, queries: Array, k: int, settings: S, allowed: Allowed | None) -> Best:
        try:
            return super().exhaustive(queries, k, settings, allowed)
        except MissingSourceError:
            return self._probe(queries, k, len(self._centres), settings, allowed)

    def _probes(self, asked: int | None, default: int, allowed: Allowed | None) -> int:
        """The nearest allowed rows lie further off, so a filter widens the default."""
        return min(asked or math.ceil(default / math.sqrt(share_of(allowed))), len(self._centres))

    def _probe(
        self, queries: Array, k: int, count: int, settings: S, allowed: Allowed | None
    ) -> Best:
        kernels, xp = self._kernels, self._kernels.xp
        best, bits = Best.empty(xp, len(queries), k), bits_on(kernels, allowed)
        labels, centres = self._filled
        count = min(count, len(labels))
        size = max(1, _PROBES_AT_A_TIME // count)
        for start in range(0, len(queries), size):
            some = slice(start, start + size)
            probes = Best.empty(xp, len(queries[some]), count)
            kernels.exact_search(queries[some], centres, labels, self._inner_product, probes)
            self._scan(
                queries[some], probes, settings, Best(best.costs[some], best.ids[some]), bits
            )
        return best

    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        """The lists that are worth a probe, and their centres."""
        labels = self._kernels.put(np.flatnonzero(self._sizes()))
        return labels, self._centres[labels]

    @abstractmethod
    def _sizes(self) -> Host: ...

    def _candidates(self, k: int, refine: int) -> int:
        return min(k * refine, max(k, self._manifest.rows))

    @abstractmethod
    def _scan(
        self, queries: Array, probes: Best, settings: S, best: Best, allowed: Array | None
    ) -> None: ...


def skew_remarks(what: str, skew: float, empty: int) -> Notices:
    if skew < _SKEWED:
        return []
    return [
        f"the {what} are skewed: the largest is {skew:g} times the mean, and {empty} are empty; "
        "look for repeated rows"
    ]
