"""What a format declares about its engine's search, so that the gate can measure an export."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ...indexes import kind_named
from ...indexes.kind import SearchContext, Searcher, Values
from ...kernels.arrays import Host
from ...runtime.plan import Plan
from ...storage.index import Manifest

if TYPE_CHECKING:
    from ..format import Export


@dataclass(frozen=True)
class Engine(ABC):
    """It uses the export's codes, precision, entry points and re-ranking, and nothing else."""

    export: Export
    options: Any
    name: ClassVar[str]

    @property
    def manifest(self) -> Manifest:
        return self.export.manifest

    @property
    @abstractmethod
    def setting(self) -> str | None:
        """The one that trades speed for recall, as the engine names it."""

    @abstractmethod
    def usual_settings(self) -> Values:
        """Those of an export that no gate has measured."""

    @property
    def settings(self) -> Values:
        return self.usual_settings() | dict(self.export.settings)

    def with_settings(self, **settings: Any) -> Self:
        return replace(self, export=replace(self.export, settings=self.settings | settings))

    def with_options(self, **options: Any) -> Self:
        return replace(self, options=self.options.model_copy(update=options))

    def for_top(self, k: int) -> Self:
        """With settings that suit searches for k rows."""
        return self

    def values(self, k: int) -> list[int]:
        """Of `setting`, for the gate to choose from."""
        return kind_named(self.manifest.kind).search_values(self.manifest, k)

    def stages(self) -> Plan:
        """They make what the export adds to the index, such as upper levels or PQ pivots."""
        return []

    @abstractmethod
    def searcher(self, context: SearchContext) -> Searcher[Any]:
        """It takes the engine's settings as a dict."""

    def query_nanoseconds(self, value: float) -> float:
        """An estimate for one core, at that value of `setting`. It reads only the manifest.

        Its constants are fitted to the real engine, by the benchmark `serving`.
        """
        raise NotImplementedError

    def finer(self) -> Iterator[tuple[str, Self]]:
        """Ways to more precision that the format has, the cheapest first: what each changes."""
        return iter(())

    @abstractmethod
    def remedy(self) -> str:
        """What a user can change, if no setting reaches the recall that is wanted."""

    @property
    def lacks(self) -> str | None:
        """Something that the index's stored search does, and the engine is known not to."""
        return None

    @property
    def needs_trial(self) -> bool:
        """Whether it may rank rows much worse than the index does. If so, it has `rankings`."""
        return False

    def rankings(self, queries: Host, rows: Host, pools: Host) -> tuple[Host | None, Host]:
        """Each query's pool as the index orders it (None: exactly), and as the engine does.

        `rows` are the index's first ones, and `pools` names some of them for each query.
        """
        raise NotImplementedError
