"""Parquet files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..files import Location
from .base import FileSource, Source
from .choice import ArrayChoice, Member, require_reader
from .failures import reading
from .table import BUFFER_BYTES, Table

_SEAM, _SEAM_SEARCH = b"PAR1PAR1", 2**20
_UNNAMED_INDEX = "__index_level_0__"
# What pyarrow says of a null among fixed-size lists: of any in older versions, and of DuckDB's.
_NULL_OF_FIXED_SIZE = re.compile("Expected all lists to be of size|Length spanned by list offsets")


class ParquetTable(Table):
    path: Location

    def __init__(self, path: Location) -> None:
        require_reader("pyarrow", path, "parquet")
        self.path, self.name = path, str(path)
        with _opened(path) as (file, raw):
            metadata, schema = file.metadata, file.schema_arrow
            if metadata.num_rows:
                _require_one_table(path, metadata, raw)
            self.groups = [metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
            self.types = {field.name: field.type for field in schema}
            self._uuids, self._ranges = _uuid_columns(file), _range_indexes(schema)

    def __getstate__(self) -> dict[str, Any]:
        """A task gets every file of its source, and has no use for their schemas."""
        return vars(self) | {"types": {}}

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        with _opened(self.path) as (file, _):
            for batch in file.iter_batches(rows, groups, [column], False):
                yield batch.column(column)

    def holds_uuids(self, column: str) -> bool:
        return column in self._uuids or super().holds_uuids(column)

    def members(self, wanted: ArrayChoice) -> dict[str, Member]:
        named = [name for name in self._ranges if name != _UNNAMED_INDEX or name == wanted.array]
        return dict.fromkeys(named, Member(1, False, "int64")) | super().members(wanted)

    def _source(self, array: str, members: dict[str, Member], wanted: ArrayChoice) -> Source:
        if array in self.types:
            return super()._source(array, members, wanted)
        return RangeSource(self.path, array, self._ranges[array], self.rows)


class RangeSource(FileSource):
    """A pandas RangeIndex, which a file keeps only in its metadata."""

    def __init__(self, path: Location, array: str, values: range, rows: int) -> None:
        super().__init__(f"{path}:{array}", (rows,), np.dtype(np.int64))
        self.path, self.array, self._values = path, array, values
        if len(values) != rows:
            raise InputError(
                f"{self.name} is a pandas index of {len(values):,} rows, but the file has "
                f"{rows:,}; write it as a column, with to_parquet(index=True)"
            )

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return self._values.start + self._values.step * np.arange(start, stop)


def _range_indexes(schema: Any) -> dict[str, range]:
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    return {
        str(each["name"] or _UNNAMED_INDEX): range(each["start"], each["stop"], each["step"])
        for each in indexes
        if isinstance(each, dict) and each.get("kind") == "range"
    }


def _uuid_columns(file: Any) -> set[str]:
    """Parquet and Arrow each have a mark for them, and a pyarrow may know only one."""
    marked = (f for f in file.schema_arrow if b"arrow.uuid" in (f.metadata or {}).values())
    typed = (each.path for each in file.schema if each.logical_type.type == "UUID")
    return {*typed, *(field.name for field in marked)}


def _require_one_table(path: Location, metadata: Any, raw: Any) -> None:
    """The footer of a file that was appended to another describes only its own rows."""
    last = metadata.row_group(metadata.num_row_groups - 1).column(metadata.num_columns - 1)
    first = _start_of(metadata.row_group(0).column(0))
    end = _start_of(last) + last.total_compressed_size + metadata.serialized_size + 8
    # Its offsets count from where it starts, or from the start of the other.
    for seam in (raw.seek(0, os.SEEK_END) - end, first - 4):
        if seam > 0:
            start = raw.seek(max(0, seam - _SEAM_SEARCH))
            if _SEAM in raw.read(seam + 4 - start):
                raise InputError(
                    f"{path} is several Parquet files end to end, and its footer counts only the "
                    "last; write them as a folder of files"
                )


def _start_of(chunk: Any) -> int:
    return chunk.dictionary_page_offset or chunk.data_page_offset


@contextmanager
def _opened(path: Location) -> Iterator[tuple[Any, Any]]:
    """The file, parsed and raw."""
    import pyarrow
    import pyarrow.parquet

    with reading(path, "Parquet") as raw:
        options = {"pre_buffer": False, "page_checksum_verification": True}
        try:
            yield pyarrow.parquet.ParquetFile(raw, buffer_size=BUFFER_BYTES, **options), raw
        except pyarrow.ArrowNotImplementedError as error:
            raise InputError(
                f"{path} uses something that pyarrow cannot read ({error}); write it with common "
                "types, and with snappy or zstd"
            ) from None
        except pyarrow.ArrowInvalid as error:
            if not _NULL_OF_FIXED_SIZE.search(str(error)):
                raise
            raise InputError(
                f"{path} seems to have a null among lists of a fixed size, which pyarrow "
                f"{pyarrow.__version__} cannot read ({error}); write them as plain lists"
            ) from None
        finally:
            pyarrow.default_memory_pool().release_unused()  # nothing else can use what it keeps
