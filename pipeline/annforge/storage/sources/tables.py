"""Folders whose files are not simply their rows: tables with a log, and data sets with splits."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress

from ...errors import InputError
from ..files import Location, is_within, names_in

_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    ".hoodie_partition_metadata": "a partition of a Hudi table",
    ".hoodie_partition_metadata.parquet": "a partition of a Hudi table",
    "_spark_metadata": "the table of a Spark streaming query",
}
_ICEBERG_LOG = re.compile(r"\.metadata\.json(\.gz)?$")
_SPLIT = re.compile(
    r"(?<![a-z])(train|test|validation|valid|val|dev|eval|corpus|base|learn|query|queries)(?![a-z])"
)
_SHARD = re.compile(r"(.*)-\d{5}-of-(\d{5})")


def table_kind(folder: Location, names: Collection[str]) -> str | None:
    if "metadata" in names and any(map(_ICEBERG_LOG.search, names_in(folder / "metadata"))):
        return "an Iceberg table"
    return next((kind for log, kind in _LOGS.items() if log in names), None)


def tables_above(folder: Location) -> dict[Location, str]:
    """Finds the table above a folder that may be a partition, or Iceberg's folder of data."""
    with suppress(OSError):  # one may be allowed to read nothing but the folder itself
        while "=" in folder.name or folder.name == "data":
            folder = folder.parent
            if kind := table_kind(folder, names_in(folder)):
                return {folder: kind}
    return {}


def require_outside_tables(paths: list[Location], tables: Mapping[Location, str]) -> None:
    """A table keeps files whose rows were removed or never committed."""
    for folder, kind in tables.items():
        if any(is_within(path, folder) for path in paths):
            raise InputError(
                f"{folder} is {kind}, and only its log, which annforge does not read, says which "
                "rows are current; write those to a folder of plain Parquet files"
            )


def splits_in(paths: list[Location]) -> list[str]:
    """The splits, such as train and test, in the files' names. Partitions do not count."""
    texts = [os.path.normpath(str(path)) for path in paths]
    shared = len(os.path.commonpath(texts))
    names = (re.sub(r"[^/]*=[^/]*", "", text[shared:].lower()) for text in texts)
    found = {frozenset(_SPLIT.findall(name)) for name in names} - {frozenset()}
    return sorted(frozenset.union(*found) - frozenset.intersection(*found)) if found else []


def missing_shards(paths: list[Location]) -> list[str]:
    """A notice for each set of files, named like x-00001-of-00004, that is not all there."""
    named = (_SHARD.match(str(path)) for path in paths)
    counts = Counter((each[1], int(each[2])) for each in named if each)
    return [
        f"only {count:,} of the {total:,} files {stem}-*-of-{total:05} are there"
        for (stem, total), count in counts.items()
        if count < total
    ]
