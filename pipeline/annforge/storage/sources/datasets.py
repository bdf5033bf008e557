"""Folders whose files are not simply their rows: tables with a log, and data sets with splits."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from urllib.parse import unquote

from ...errors import InputError
from ..files import Location, is_within, location_of, names_in, read_json
from .choice import require_reader
from .failures import parsing

_DELTA, _HIVE_NULL = "a Delta table", "__HIVE_DEFAULT_PARTITION__"
_UNREAD_LOG = "annforge does not read it, so write those rows to a folder of plain Parquet files"
_LOGS = {
    "_delta_log": _DELTA,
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
                f"{folder} is {kind}, and only its log says which rows are current; "
                + ("give that folder itself" if kind == _DELTA else _UNREAD_LOG)
            )


def listed_files(folder: Location, names: Collection[str]) -> list[Location] | None:
    """The files of a Delta table, or of what Hugging Face's `save_to_disk` wrote."""
    if "_delta_log" in names:
        return _delta_files(folder)
    if "dataset_dict.json" in names:
        splits = read_json(folder / "dataset_dict.json").get("splits") or ["train"]
        raise InputError(
            f"{folder} holds the splits {' and '.join(splits)}; "
            f"choose one, as in {folder / splits[0]}"
        )
    if "state.json" in names and (listed := read_json(folder / "state.json").get("_data_files")):
        with parsing(f"{folder / 'state.json'} is damaged", "save the data set again"):
            return [folder / os.path.basename(each["filename"]) for each in listed]
    return None


def _delta_files(folder: Location) -> list[Location]:
    """Those of its latest version, the oldest first, so that rows that stay keep their order."""
    require_reader("deltalake", folder, "delta")
    import pyarrow
    from deltalake import DeltaTable

    with parsing(f"{folder} is a Delta table whose log cannot be read", "restore it"):
        table = DeltaTable(str(folder))
        files = pyarrow.table(table.get_add_actions()).select(["modification_time", "path"])
        mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
        marks = "deletionVectors" in (table.protocol().reader_features or ())
        marks = marks and pyarrow.table(table.deletion_vectors()).num_rows
    if marks:
        raise InputError(
            f"{folder} has deletion vectors, which annforge does not read; apply them first, with "
            "REORG TABLE ... APPLY (PURGE)"
        )
    if mapping != "none":
        raise InputError(f"{folder} has column mapping; write a copy of the table without it")
    paths = (unquote(path) for _, path in sorted(zip(*files.to_pydict().values(), strict=True)))
    return [location_of(path) if "://" in path else folder / path for path in paths]


def partition_values(path: Location) -> dict[str, str | None]:
    """Hive's keys, from the folders above a file that have names such as shop=a."""
    pairs = (name.partition("=") for name in str(path).split("/")[:-1])
    values = {unquote(key): unquote(value) for key, is_key, value in pairs if is_key}
    return {key: None if value == _HIVE_NULL else value for key, value in values.items()}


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
