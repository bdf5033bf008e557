"""What a job is asked to do for one index. Making one checks its outputs, and writes nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, model_validator

from ..errors import InputError
from ..exports.exporter import Exporter, ExportSpec
from ..operations.changes.change import Change
from ..operations.recall.stages import Evaluation
from ..settings import Settings
from ..storage.files import Location
from .publish import Publisher


class Target(Settings):
    min_recall: float | None = Field(
        None,
        gt=0,
        le=1,
        description="Store the search setting that meets this recall, or fail and export nothing.",
    )


class Schedule(Target):
    extend: bool = Field(False, description="If the index exists, add the source's rows to it.")
    upsert: bool = Field(False, description="With extend: a row replaces the one that has its id.")
    sync: bool = Field(False, description="If the index exists, make it match the source.")

    @model_validator(mode="after")
    def _one_way_to_change(self) -> Self:
        if self.sync and self.extend:
            raise ValueError("sync and extend cannot both be true; keep sync if rows may go")
        if self.upsert and not self.extend:
            raise ValueError("upsert is a way to extend; add extend = true, or use sync")
        return self


@dataclass(frozen=True)
class JobSpec:
    change: Change
    exporters: list[Exporter]
    min_recall: float | None
    evaluation: Evaluation | None
    publisher: Publisher | None

    @classmethod
    def of(
        cls,
        change: Change,
        exports: Mapping[str, Any] | None,
        min_recall: float | None = None,
        evaluation: Evaluation | None = None,
        publisher: Publisher | None = None,
    ) -> JobSpec:
        min_recall = Target(min_recall=min_recall).min_recall
        if not isinstance(exports, Mapping | None):
            raise InputError(f"exports cannot be {exports!r}; map each format to its folder")
        change.require_free()
        path, overwrite = change.path, change.options.overwrite
        exporters = [Exporter.of(*export, path, overwrite) for export in (exports or {}).items()]
        return cls(change, exporters, min_recall, evaluation, publisher)

    @property
    def outputs(self) -> list[Location]:
        """Its own. Builds may share a published folder."""
        return [self.change.path, *(each.folder.path for each in self.exporters)]

    @property
    def published(self) -> Location | None:
        return self.publisher.path if self.publisher else None

    @property
    def exports(self) -> list[ExportSpec]:
        """Those with folders of their own, and then those of a version."""
        own = [each.spec for each in self.exporters]
        return own + (self.publisher.specs if self.publisher else [])
