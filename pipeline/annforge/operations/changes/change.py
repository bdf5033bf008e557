"""What a job is to write, as data. Making one checks its arguments, and writes nothing."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...errors import InputError, notice
from ...indexes import kind_named
from ...indexes.kind import Kind, Params
from ...runtime.plan import Plan
from ...runtime.runner import Runner
from ...stages.damage import index_damage
from ...stages.job import Job
from ...stages.selection.plan import Others
from ...stages.selection.sides import Rules
from ...storage.conditions import Condition
from ...storage.files import Location
from ...storage.groups import is_marked
from ...storage.index import Manifest, StoredIndex, find_index
from ...storage.index_folder import IndexTransaction, require_free
from ...storage.provenance import Record
from ...storage.segments import Segment
from ...storage.sources import Source
from .inputs import DerivedInput, Input
from .options import WriteOptions


class Selecting(NamedTuple):
    """For a change that takes only some rows, or takes some away. A selection finds which."""

    rules: Rules
    others: Others
    old: StoredIndex | None = None
    deleting: Condition | Source | None = None  # a condition, or ids
    is_trusted: bool = False  # see `Offered`


@dataclass(frozen=True, kw_only=True)
class Change:
    path: Location
    options: WriteOptions
    key: str  # a hash of everything that decides the result, which the manifest stores
    params: Params
    seed: int
    input: Input | DerivedInput  # the rows to write
    stages: Callable[[Params, Job], Plan]  # the kind's build, extension or merge
    compare: Callable[[Change, Runner], Change]  # finds what is left to do, given what is stored
    notices: Sequence[str] = ()
    asked: Params | None = None  # as given, since skipping bad rows may change their defaults
    quantized: bool | None = None  # whether a graph's points will be 8-bit, if that has been tried
    table: Mapping[str, Any] = field(default_factory=dict)  # for the manifest
    selecting: Selecting | None = None

    base: StoredIndex | None = None  # the index that the rows are added to
    earlier_sources: Sequence[Record] = ()  # where the rows before the input's came from
    inherited: Sequence[Manifest] = ()  # the indexes whose statistics still hold
    kept: Mapping[str, tuple[Segment, ...]] = field(default_factory=dict)  # arrays that stay
    search: Mapping[str, Any] = field(default_factory=dict)  # the settings that a gate stored
    replaces: StoredIndex | None = None  # it must still be at the path when the job starts
    finished: StoredIndex | None = None  # the result, if there is nothing left to do

    @property
    def kind(self) -> Kind[Any, Any]:
        return kind_named(self.params.kind)

    @property
    def records(self) -> list[Record]:
        """Where all the rows of the result come from."""
        if isinstance(self.input, Input) and (self.base or self.params.adds_rows):
            return [*self.earlier_sources, self.input.record]
        return list(self.earlier_sources)

    @property
    def rows(self) -> int:
        """Of the result; or if it is still `selecting`, of the input."""
        earlier = self.base.manifest.rows if self.base else 0
        return earlier + self.input.rows.rows if self.records else 0

    @property
    def arrays(self) -> list[Source]:
        """The input's vectors, if they have no path that the manifest could find them by."""
        given = self.input
        return [given.vectors] if isinstance(given, Input) and not given.vectors.path else []

    def transaction(self) -> IndexTransaction:
        return IndexTransaction(self.path, self.options.overwrite, self.finished or self.replaces)

    def require_free(self) -> None:
        if not self.earlier_result():
            require_free(self.path, self.options.overwrite or bool(self.replaces))

    def earlier_result(self) -> StoredIndex | None:
        """The index at the path, if a job with the same key wrote it."""
        with suppress(InputError):
            index = find_index(self.path) if is_marked(self.path) else None
            return index if index and index.manifest.job == self.key else None
        return None

    def done_if_whole(self, earlier: StoredIndex, runner: Runner) -> Change:
        """Accepts an earlier run's index as the result, or replaces it if it is damaged."""
        if not (problems := index_damage(earlier, runner)):
            return replace(self, finished=earlier)
        notice(f"{problems[0]}, so the index is built again")
        return replace(self, replaces=earlier)


def params_of(manifest: Manifest) -> Params:
    return kind_named(manifest.kind).params(**manifest.params)
