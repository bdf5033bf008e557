"""What an index kind provides: its parameters, its plan and its search."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

import numpy as np
from pydantic import Field

from ..kernels import Kernels
from ..kernels.arrays import Array, Host, TopK
from ..runtime.budget import Budget
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.bitset import Bitset
from ..stages.copy import copy_rows, copy_tables
from ..stages.exact import Rows
from ..stages.job import Job
from ..stages.lengths import length_remarks
from ..storage.arrays import Arrays
from ..storage.blocks import most_block_rows
from ..storage.index import StoredIndex
from ..storage.sources import Source


class Params(Settings):
    kind: ClassVar[str]

    metric: Literal["l2", "ip", "cosine"] = Field(
        "l2", description="Squared L2 (or sqeuclidean), inner product (inner_product) or cosine."
    )
    metric_arg: float = Field(2.0, description="Minkowski's p. These metrics have no use for it.")

    @property
    def adds_rows(self) -> bool:
        """False if a build only trains."""
        return True

    def changed(self, *names: str) -> list[str]:
        return [
            name for name in names if getattr(self, name) != type(self).model_fields[name].default
        ]


class AnyMetricParams(Params):
    """For kinds that scan whole vectors, and so can take any distance."""

    metric: Literal["l2", "ip", "cosine", "l1", "minkowski"] = Field(  # type: ignore[assignment]
        "l2", description="Squared L2, inner product, cosine, L1 or Minkowski."
    )
    metric_arg: float = Field(2.0, ge=0.001, le=16, description="Minkowski's p.")


class AnyMetricSearch(Settings):
    metric_udf: str | Callable[..., Any] | None = Field(
        None,
        description="Your own distance: a Python function for Numba, or on a GPU CUDA C.",
    )


P = TypeVar("P", bound=Params)
S = TypeVar("S", bound=Settings)
Notices: TypeAlias = list[str]


@dataclass(frozen=True)
class SearchContext:
    """What a searcher works with."""

    index: StoredIndex
    kernels: Kernels
    budget: Budget
    originals: Callable[[], Rows]  # the index's own copy of the vectors, or else its source


class Searcher(ABC, Generic[S]):
    """Queries are on the device, as the metric compares them. The ids found are row numbers."""

    def __init__(self, opened: SearchContext) -> None:
        self._opened, self._kernels = opened, opened.kernels
        self._arrays, self._manifest = opened.index.arrays, opened.index.manifest

    @abstractmethod
    def search(self, queries: Array, k: int, settings: S, allowed: Bitset | None) -> TopK: ...

    def search_from_rows(
        self, rows: Array, queries: Array, k: int, settings: S, allowed: Bitset | None
    ) -> TopK:
        """For queries that are these rows of the index. Being there must not help them."""
        return self.search(queries, k, settings, allowed)

    def exhaustive(self, queries: Array, k: int, settings: S, allowed: Bitset | None) -> TopK:
        """Compares with every allowed row."""
        return self._opened.originals().search(self._kernels, queries, k, allowed)


class Kind(ABC, Generic[P, S]):
    params: type[P]
    search_params: type[S]
    lossless = True  # it holds every row unchanged
    tables: tuple[str, ...] = ()  # what training gives: where these are equal, rows can be copied
    copies_rows = True  # False where a row's entry depends on the other rows
    rewritten: tuple[str, ...] = ()  # arrays that an extend replaces; it adds to the others

    def fit(self, params: P, source: Source, notices: Notices) -> P:
        """The parameters to build with. Defaults shrink to suit the data; bad choices raise."""
        return params

    def shard_rows(self, params: P, source: Source, budget: Budget) -> int:
        """The default. Where shards are independent, each is one block."""
        fitting = budget.usable // (64 * source.dim)
        return max(1, min(source.rows, most_block_rows(source.dim), max(fitting, 256)))

    @abstractmethod
    def row_arrays(self, params: P, source: Source) -> dict[str, tuple[int, Any]]:
        """The width and dtype of each array that has a row per vector."""

    def stored_bytes(self, params: P, source: Source) -> int:
        """Less its tables, which are small beside its rows."""
        arrays = self.row_arrays(params, source).values()
        return source.rows * sum(width * np.dtype(dtype).itemsize for width, dtype in arrays)

    @abstractmethod
    def plan(self, params: P, job: Job) -> Plan: ...

    @abstractmethod
    def extension(self, params: P, job: Job) -> Plan:
        """Adds the job's rows to `job.base`."""

    def compaction(self, params: P, job: Job, arrays: Arrays) -> Plan:
        """Writes some indexes that share their tables, laid end to end in `arrays`, as one."""
        by_row = [name for name in arrays.segments if name not in (*self.tables, "ids", "names")]
        return [*copy_tables(job, arrays, self.tables), *copy_rows(job, arrays, by_row)]

    def keeps_first(self, first: StoredIndex, rows: int) -> bool:
        """Whether `union` adds to the first index's structure, instead of building anew."""
        return False

    def union(self, params: P, job: Job, first: StoredIndex) -> Plan:
        """Merges indexes that share no tables. The job's source is all their rows."""
        return self.plan(params, job)

    def entries(self, index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
        """A range of the index in its stored order: the rows, and their vectors as it has them."""
        return np.arange(start, stop), index.arrays.read("vectors", start, stop)

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        """What a user should know about a finished build."""
        return length_remarks(statistics)

    @abstractmethod
    def searcher(self, opened: SearchContext) -> Searcher[S]: ...
