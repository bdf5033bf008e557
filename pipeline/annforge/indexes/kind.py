"""What an index kind declares: what it stores, its plans, its search and its checks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import Field

from ..kernels import Kernels
from ..kernels.arrays import Array, Host, TopK
from ..runtime.budget import Budget
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.bitset import Bitset
from ..stages.checks import id_checks
from ..stages.copy import copy_model, copy_rows, end_to_end
from ..stages.edit import Edit
from ..stages.exact import VectorReader
from ..stages.first_pass import kept_sample_bytes
from ..stages.job import Job
from ..stages.lengths import length_remarks
from ..stages.work import exact_search
from ..storage.blocks import Blocks, most_block_rows
from ..storage.columns import (
    LIST_IDS,
    SAMPLE_ROWS,
    SAMPLE_VECTORS,
    Column,
    id_columns,
    is_table_column,
)
from ..storage.costs import FREE, Cost
from ..storage.index import Manifest, StoredIndex
from ..storage.requests import writing_behind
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

    def adding_rows(self) -> Self:
        """The same, but for a build that does more than train."""
        return self

    @property
    def attributes(self) -> tuple[str, ...]:
        """Those that the build itself reads."""
        return ()

    def check_attributes(self, types: Mapping[str, str]) -> None:
        """Raises if one of those has a type that the build cannot use."""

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
Asked = TypeVar("Asked")  # a kind's search settings, or an engine's
Notices: TypeAlias = list[str]
Values: TypeAlias = dict[str, Any]  # of some parameters or search settings, by name


@dataclass(frozen=True)
class SearchContext:
    """What a searcher works with."""

    index: StoredIndex
    kernels: Kernels
    budget: Budget
    originals: Callable[[], VectorReader]  # the index's own copy of the vectors, or else its source
    few_queries: bool = False  # so an index beyond the budget is better searched where it is


class SearchCosts(NamedTuple):
    """For `plan`: one task of the gate, with a setting that usually meets a target."""

    loading: Cost  # which a process that keeps its searcher pays once
    searching: Cost


class Searcher(ABC, Generic[Asked]):
    """Queries are on the device, as the metric compares them. The ids found are row numbers."""

    def __init__(self, context: SearchContext) -> None:
        self._context, self._kernels = context, context.kernels
        self._arrays, self._manifest = context.index.arrays, context.index.manifest

    @abstractmethod
    def search(self, queries: Array, k: int, settings: Asked, allowed: Bitset | None) -> TopK: ...

    def search_from_rows(
        self, rows: Array, queries: Array, k: int, settings: Asked, allowed: Bitset | None
    ) -> TopK:
        """For queries that are these rows of the index. None may profit from its own row."""
        return self.search(queries, k, settings, allowed)

    def exhaustive(self, queries: Array, k: int, settings: Asked, allowed: Bitset | None) -> TopK:
        """Compares with every allowed row."""
        return self._context.originals().search(self._kernels, queries, k, allowed)


class Kind(ABC, Generic[P, S]):
    """The operations know a kind only through this class."""

    params: type[P]
    search_params: type[S]
    model: tuple[str, ...] = ()  # the stored arrays that training gives
    keeps_sample = False  # its first pass stores a sample, which counts towards its size
    lossless = True  # it holds every row unchanged
    keeps_hashes = False  # of its rows, for want of their vectors in order
    independent_rows = True  # given the model, what is stored for a row depends on no other row
    search_setting: str | None = None  # the one that trades speed for recall
    query_cost_exponent = 1.0  # a query's cost grows roughly as the rows to this power
    late_kernels: tuple[str, ...] = ()  # a first build has these compiled ahead, in this order
    auto_tune_rank: int | None = None  # `tune auto` tries kinds in this order, and no others
    # How an extend or a merge combines two values of a statistic. Of any other, the later is kept.
    totals: ClassVar[dict[str, Callable[[Any, Any], Any]]] = {
        "longest_norm": max, "lowest_id": min, "highest_id": max, "longest_id": max,
    }  # fmt: skip

    # What is stored.

    @abstractmethod
    def columns(self, params: P, source: Source) -> dict[str, Column]:
        """The arrays with a row for each vector, apart from the ids."""

    def id_columns(self, form: str | None) -> dict[str, Column]:
        return id_columns(form)

    def model_bytes(self, params: P, source: Source) -> int:
        """For a model that is large enough to matter beside the columns."""
        return 0

    def stored_bytes(self, params: P, source: Source, id_form: str | None = None) -> int:
        columns = self.columns(params, source) | self.id_columns(id_form)
        row_bytes = sum(column.row_bytes for column in columns.values())
        row_bytes += 8 * bool(self.keeps_hashes and id_form)
        sample_bytes = kept_sample_bytes(source) if self.keeps_sample else 0
        return source.rows * row_bytes + self.model_bytes(params, source) + sample_bytes

    def create_columns(
        self, params: P, job: Job, id_form: str | None, but: Collection[str] = ()
    ) -> None:
        """A column that an extend rewrites is longer than its source, so its plan creates that."""
        columns = self.columns(params, job.source) | self.id_columns(id_form)
        with writing_behind():
            for name, column in columns.items():
                if not (column.deferred or name in but or (job.base and column.rewritten)):
                    job.arrays.create(name, column.width, column.dtype)

    def replaced_by_extend(self, params: P, source: Source) -> set[str]:
        """If an extend writes one of these arrays, it replaces it. It appends to any other."""
        columns = self.columns(params, source)
        rewritten = (name for name in columns if columns[name].rewritten)
        return {*rewritten, *self.model, SAMPLE_ROWS, SAMPLE_VECTORS}

    def stored_vectors(self, index: StoredIndex) -> Source | None:
        """The original vectors in the order of their rows, if the index has them."""
        is_whole = (
            "vectors" in index.arrays
            and sum(index.arrays.lengths("vectors")) == index.manifest.rows
        )
        return index.arrays.source("vectors") if is_whole else None

    def entry_blocks(self, index: StoredIndex) -> Blocks:
        """The ranges of `entries` that are cheap to read."""
        return index.manifest.blocks

    def entries(self, index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
        """A range of the index in its stored order: the row numbers, and the decoded vectors."""
        vectors = self.stored_vectors(index)
        assert vectors, "a kind that stores no vectors must decode its entries"
        return np.arange(start, stop), vectors.read(start, stop)

    # Building, extending and merging.

    def resolve_defaults(self, params: P, source: Source, notices: Notices) -> P:
        """The parameters to build with. Defaults shrink to suit the data; bad choices raise."""
        return params

    def for_fewer_rows(self, params: P, rows: int) -> P:
        """Parameters that were chosen for more rows, made possible for these few."""
        return params

    def precision_trial(self, params: P, source: Source) -> Callable[[], bool | None] | None:
        """If 8-bit points would make its shards smaller: a task that says whether they will do."""
        return None

    def shard_rows(self, params: P, source: Source, budget: Budget, quantized: bool) -> int:
        """The default. Where shards are independent, each is one block."""
        fitting = budget.usable // (64 * source.dim)
        return max(1, min(source.rows, most_block_rows(source.dim), max(fitting, 256)))

    def shard_count(self, job: Job) -> int:
        """How many tasks share the main stage of a build."""
        return len(job.spans)

    @abstractmethod
    def plan(self, params: P, job: Job) -> Plan: ...

    @abstractmethod
    def extension(self, params: P, job: Job) -> Plan:
        """Adds the job's rows to `job.base`."""

    def renewal(self, params: P, job: Job, edit: Edit) -> Plan:
        """Writes the columns of an edited index, whose model stays. By default it is built again.

        The job's source is all the rows, which can be read if the old index has its vectors.
        """
        return self.plan(params, job)

    def most_churn(self, params: P) -> tuple[float, float]:
        """It is built again once one change, or all since its build, exceed this share of it."""
        return math.inf, math.inf

    def drift(self, edit: Edit) -> float:
        """How much worse the model fits for the new rows, as a share of its error for all rows."""
        return 0

    def can_merge_by_copy(self, indexes: Sequence[StoredIndex]) -> bool:
        """With equal models and equal layouts, a stored row means the same in all of them."""
        first, *others = indexes
        model = [name for name in self.model if name in first.arrays]
        return self.independent_rows and all(
            _layout(first) == _layout(other)
            and all(np.array_equal(first.arrays.read(n), other.arrays.read(n)) for n in model)
            for other in others
        )

    def merge_by_copy(self, params: P, job: Job, indexes: Sequence[StoredIndex]) -> Plan:
        """The job itself stores the ids, as it must check that none repeats, and the attributes."""
        joined = end_to_end(indexes)
        columns = [name for name in joined.segments if name not in self.model and _is_own(name)]
        return [*copy_model(job, indexes[0].arrays, self.model), *copy_rows(job, joined, columns)]

    def merge_by_rebuild(self, params: P, job: Job, first: StoredIndex) -> Plan:
        """For indexes that cannot be copied. The job's source is all their rows."""
        return self.plan(params, job)

    def keeps_first(self, first: StoredIndex, rows: int) -> bool:
        """Whether `merge_by_rebuild` adds to the first index, instead of starting afresh."""
        return False

    def usual_statistics(self, params: P, rows: int) -> dict[str, Any]:
        """Those that searches and exports read, for `plan` to assume."""
        return {"longest_norm": 1.0}

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        """What a user should know about a finished build."""
        return length_remarks(statistics)

    # Searching and tuning.

    @abstractmethod
    def searcher(self, context: SearchContext) -> Searcher[S]: ...

    def search_costs(self, index: StoredIndex, queries: int, budget: Budget) -> SearchCosts:
        """Unless a kind knows better, it compares with every row."""
        passes = 1 + (index.arrays.nbytes <= budget.usable // 2)  # one is for the warm-up query
        reading = passes * index.arrays.reading_cost(*{"vectors"} & index.segments.keys())
        rows, dim = index.manifest.rows, index.manifest.dim
        return SearchCosts(FREE, reading + exact_search(rows, queries, dim))

    def search_range(self, manifest: Manifest, k: int) -> tuple[int, int]:
        """The least and the greatest useful value of `search_setting`."""
        return 1, manifest.rows

    def search_values(self, manifest: Manifest, k: int) -> list[int]:
        """Values over that range, each about a sixth above the last."""
        least, most = self.search_range(manifest, k)
        steps = np.geomspace(least, most, 2 + int(6.5 * np.log(most / least)))
        return np.unique(steps.round()).astype(int).tolist()

    def recall_remedy(self, manifest: Manifest) -> str:
        """What a user can change, if no search setting reaches the recall that is wanted."""
        return "lower min_recall"

    def tuning_grid(self, source: Source) -> list[Values]:
        """The build parameters that `tune` tries. The likeliest come first."""
        return [{}]

    def serving_grid(self, source: Source) -> list[list[Values]]:
        """Those that it weighs for a server. Within a list, each is smaller and less precise."""
        return [self.tuning_grid(source)[:1]]

    def setting_for_all_rows(self, value: float, share: float, nearest: int) -> float:
        """From a trial on that share of the rows, which held all of a query's `nearest`."""
        return value

    def scaled_to_sample(self, values: Values, share: float) -> Values:
        """The parameters for a trial build on that share of the rows."""
        return values

    def refine_steps(self, values: Values) -> list[Values]:
        """Search settings that re-rank more and more. `tune` takes the first that is enough."""
        return [{}]

    # Verifying and reporting.

    def checks(self, index: StoredIndex, memory_bytes: int) -> Plan:
        """The stages that `verify` runs. Each task returns a list of problems, as strings."""
        return id_checks(index, memory_bytes)

    def histograms(self, index: StoredIndex) -> dict[str, Host]:
        """For the report, by title: how many things there are of size 0, 1, 2 and so on."""
        return {}


def _is_own(name: str) -> bool:
    return not is_table_column(name) and name != LIST_IDS


def _layout(index: StoredIndex) -> tuple[str, dict[str, Any]]:
    segments = {name: each[0] for name, each in index.segments.items() if _is_own(name)}
    return index.manifest.dtype, {name: (s.shape[1:], s.dtype) for name, s in segments.items()}
