"""Folders whose files are not simply their rows: tables with a log, and data sets with splits."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from ...errors import InputError
from ..files import Place, names_in

_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    ".hoodie_partition_metadata": "a partition of a Hudi table",
    ".hoodie_partition_metadata.parquet": "a partition of a Hudi table",
    "_spark_metadata": "the table of a Spark streaming query",
}
_SPLIT = re.compile(
    r"(?<![a-z])(train|test|validation|valid|val|dev|eval|corpus|base|learn|query|queries)(?![a-z])"
)
_SHARD = re.compile(r"(.*)-\d{5}-of-(\d{5})")


def require_plain_folder(folder: Place, names: Collection[str]) -> None:
    """A table keeps files whose rows were removed or never committed."""
    kind = next((kind for log, kind in _LOGS.items() if log in names), None)
    if "metadata" in names and any(
        re.search(r"\.metadata\.json(\.gz)?$", name) for name in names_in(folder / "metadata")
    ):
        kind = "an Iceberg table"
    if kind:
        raise InputError(
            f"{folder} is {kind}, and only its log, which annforge does not read, says which rows "
            "are current; write those to a folder of plain Parquet files"
        )


def require_no_table_above(folder: Place) -> None:
    """For a folder that may be one of a table's partitions, or Iceberg's folder of data."""
    with suppress(OSError):  # one may be allowed to read nothing but the folder itself
        while "=" in folder.name or folder.name == "data":
            folder = folder.parent
            require_plain_folder(folder, names_in(folder))


def splits_in(paths: list[Place]) -> list[str]:
    """The splits, such as train and test, that the files are named for. A partition is none."""
    texts = [os.path.normpath(str(path)) for path in paths]
    shared = len(os.path.commonpath(texts))
    names = (re.sub(r"[^/]*=[^/]*", "", text[shared:].lower()) for text in texts)
    found = {frozenset(_SPLIT.findall(name)) for name in names} - {frozenset()}
    return sorted(frozenset.union(*found) - frozenset.intersection(*found)) if found else []


def missing_shards(paths: list[Place]) -> list[str]:
    """A notice for each set of files, named like x-00001-of-00004, that is not all there."""
    named = (_SHARD.match(str(path)) for path in paths)
    counts = Counter((each[1], int(each[2])) for each in named if each)
    return [
        f"only {count:,} of the {total:,} files {stem}-*-of-{total:05} are there"
        for (stem, total), count in counts.items()
        if count < total
    ]
