"""The options of the jobs that write an index."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ...settings import Settings
from ...stages.selection.plan import MOST_PARTS


class WriteOptions(Settings):
    shard_rows: int | None = Field(
        None, ge=1, description="Rows that one shard owns. Default: from memory."
    )
    overwrite: bool = Field(False, description="Replace an existing index or export.")


class SourceOptions(WriteOptions):
    array: str | None = Field(
        None, description="The array, dataset or column of vectors, if SOURCE has several."
    )
    ids: Any = Field(
        None,
        description="Your own ids: a column or array of SOURCE, or a path. Default: row numbers.",
    )
    on_bad_row: Literal["fail", "skip"] = Field(
        "fail", description="For a row that is null, ragged or not finite. Others keep their ids."
    )
    attributes: Any = Field(None, description="Columns of SOURCE to store, for filters.")

    @field_validator("attributes")
    @classmethod
    def _by_name(cls, given: Any) -> dict[str, Any] | None:
        """Each has its values, or None if they are in the source."""
        if isinstance(given, str):
            given = [name.strip() for name in given.split(",") if name.strip()]
        names = given if isinstance(given, list | tuple | Mapping) else [given]
        if given is not None and not all(isinstance(name, str) and name for name in names):
            raise ValueError("it must be the names of columns, or map names to their values")
        return (
            given
            if given is None
            else dict(given if isinstance(given, Mapping) else dict.fromkeys(given))
        )


class ExtendOptions(SourceOptions):
    upsert: bool = Field(False, description="A row replaces the one that has its id.")


class SyncOptions(SourceOptions):
    where: str | None = Field(None, description="Index only the rows that meet this condition.")
    latest_by: str | None = Field(
        None, description="Of the rows with one id, keep that with the greatest value here."
    )


class BuildOptions(SyncOptions):
    split: int | None = Field(
        None, ge=2, le=MOST_PARTS, description="Make so many even parts, to serve separately."
    )
    partition_by: str | None = Field(None, description="Make a part for each value of this column.")
    seed: int = Field(0, ge=0, description="Seeds every random choice.")

    @model_validator(mode="after")
    def _one_way_to_part(self) -> Self:
        if self.split and self.partition_by:
            raise ValueError("split and partition_by both choose a row's part; give only one")
        return self
