"""What an index kind provides: its parameters, its plan and its search."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

from pydantic import Field, field_validator

from ..kernels import Kernels
from ..kernels.arrays import Array, Best
from ..runtime.budget import Budget
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.exact import Rows
from ..stages.job import Job
from ..storage.index import StoredIndex
from ..storage.sources import Source

_METRIC_SPELLINGS = {"sqeuclidean": "l2", "inner_product": "ip"}
_BLOCK_VALUES, _BLOCK_ROWS = 2**22, 2**16


class Params(Settings):
    kind: ClassVar[str]

    metric: Literal["l2", "ip", "cosine"] = Field(
        "l2", description="Squared L2 (or sqeuclidean), inner product (inner_product) or cosine."
    )
    metric_arg: float = Field(2.0, description="Minkowski's p. These metrics have no use for it.")

    @field_validator("metric", mode="before")
    @classmethod
    def _accept_cuvs_spellings(cls, value: object) -> object:
        return (
            _METRIC_SPELLINGS.get(value.lower(), value.lower()) if isinstance(value, str) else value
        )

    def changed(self, *names: str) -> list[str]:
        return [
            name for name in names if getattr(self, name) != type(self).model_fields[name].default
        ]


P = TypeVar("P", bound=Params)
S = TypeVar("S", bound=Settings)
Notices: TypeAlias = list[str]
Searcher: TypeAlias = Callable[[Array, int, S], Best]


@dataclass(frozen=True)
class Opened:
    """What a searcher works with."""

    index: StoredIndex
    kernels: Kernels
    budget: Budget
    originals: Callable[[], Rows]  # the index's own copy of the vectors, or else its source


def most_block_rows(dim: int) -> int:
    return max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // dim))


class Kind(ABC, Generic[P, S]):
    params: type[P]
    search_params: type[S]
    always_stores_vectors = True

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

    @abstractmethod
    def plan(self, params: P, job: Job) -> Plan: ...

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        """What a user should know about a finished build."""
        return []

    @abstractmethod
    def searcher(self, opened: Opened) -> Searcher[S]: ...
