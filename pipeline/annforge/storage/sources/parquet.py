"""A Parquet column: lists of numbers, Spark's vectors, or ids."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import most_block_rows, overlaps
from ..files import Location
from .base import Declared, FileSource, Source
from .choice import ArrayChoice, Member, require_reader
from .failures import reading

_ROWS_THAT_SET_THE_WIDTH = 1024
_BUFFER = 2**22
_SEAM, _SEAM_SEARCH = b"PAR1PAR1", 2**20
_UNNAMED_INDEX = "__index_level_0__"
# What pyarrow says of a null among fixed-size lists: of any in older versions, and of DuckDB's.
_NULL_OF_FIXED_SIZE = re.compile("Expected all lists to be of size|Length spanned by list offsets")
_REMEDY = "write the vectors as one column, with a flat list of float32 values in each row"


def open_parquet(path: Location, wanted: ArrayChoice) -> Source:
    require_reader("pyarrow", path, "parquet")
    from .columns import member_of

    with _opened(path) as (file, raw):
        if not file.metadata.num_rows:  # its columns may have any type, or be absent
            return Declared(str(path), (0,), np.dtype(np.float32))
        _require_one_table(path, file.metadata, raw)
        members = {field.name: member_of(field.type, wanted) for field in file.schema_arrow}
        ranges = _range_indexes(file.schema_arrow)
        named = [name for name in ranges if name != _UNNAMED_INDEX or name == wanted.array]
        members = dict.fromkeys(named, Member(1, False, "int64")) | members
        array = wanted.among(path, members, _REMEDY)
        if array not in file.schema_arrow.names:
            return RangeSource(path, array, ranges[array], file.metadata.num_rows)
        ndim, _, holds = members[array]
        if ndim is None or (wanted.vectors and ndim != 2):
            remedy = _REMEDY if wanted.vectors else "give ids as integers or strings"
            raise InputError(f"the column {array} of {path} holds {holds}; {remedy}")
        return ParquetSource(path, array, file, wanted)


class ParquetSource(FileSource):
    streams = _nullable = True

    def __init__(self, path: Location, array: str, file: Any, wanted: ArrayChoice) -> None:
        from .columns import dtype_of, element_of

        self.path, self.array, field = path, array, file.schema_arrow.field(array)
        self._groups = [file.metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
        element, rows = element_of(field.type), sum(self._groups)
        dtype = np.dtype(dtype_of(field.type if element is None else element))
        if element is None:
            super().__init__(f"{path}:{array}", (rows,), dtype)
        else:
            if wanted.vectors and dtype.kind in "iu" and dtype.itemsize > 1:
                dtype = np.dtype(np.float32)  # Spark has no unsigned bytes, so its users widen them
            super().__init__(str(path), (rows, self._width(file)), dtype)
        self.chunk, self._uuids = (max(self._groups), self.dim), _holds_uuids(file, field)

    @property
    def chunk_bytes(self) -> int:
        """Arrow holds pages, two levels for each value, and buffers that grow by doubling."""
        return 2 * super().chunk_bytes + 3 * _BUFFER

    def chunk_spans(self, least: int) -> list[tuple[int, int]]:
        edges = pairwise(accumulate(self._groups, initial=0))
        return [(start, stop) for start, stop in edges if start < stop]

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        groups = [group for group, _, _ in overlaps(self._groups, start, stop)]
        at = sum(self._groups[: groups[0]])
        with _opened(self.path) as (file, _):
            for batch in file.iter_batches(most_block_rows(self.dim), groups, [self.array], False):
                if at + len(batch) > start:
                    column = batch.column(self.array)[max(start - at, 0) : stop - at]
                    yield self._as_given(self._rows(column, max(start, at)))
                if (at := at + len(batch)) >= stop:
                    return
            raise ValueError("it has fewer rows than its footer says")

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return np.concatenate(list(self.stream(start, stop)))[:, columns]

    def _rows(self, column: Any, first: int) -> Host:
        import pyarrow

        from .columns import rows_of, uuid_texts, values_of, widths_of

        if len(self.shape) == 1:
            try:
                values, null = values_of(column)
            except pyarrow.ArrowInvalid:  # only a decimal can fail
                raise InputError(
                    f"{self.name} holds numbers beyond int64; give such ids as strings"
                ) from None
            values = uuid_texts(values) if self._uuids else values
            return self._with_nulls(values[:, None], null, first, "is null")
        rows, bad = rows_of(column, self.dim)
        problem = "is null, or holds a null"
        if bad.any() and (width := widths_of(column)[bad.argmax()]) not in (-1, self.dim):
            problem = f"has {width} values, not {self.dim}"
        return self._with_nulls(rows, bad, first, problem)

    def _width(self, file: Any) -> int:
        from .columns import widths_of

        for batch in file.iter_batches(_ROWS_THAT_SET_THE_WIDTH, columns=[self.array]):
            widths = widths_of(batch.column(self.array))
            if (widths > 0).any():
                found, counts = np.unique(widths[widths > 0], return_counts=True)
                return int(found[counts.argmax()])
        raise InputError(
            f"the column {self.array} of {self.path} holds only nulls and empty lists; "
            "write that file again, or remove it"
        )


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


def _holds_uuids(file: Any, field: Any) -> bool:
    """Parquet and Arrow each have a mark for them, and a pyarrow may know only one."""
    extension = getattr(field.type, "extension_name", "").encode()
    if b"arrow.uuid" in (extension, (field.metadata or {}).get(b"ARROW:extension:name")):
        return True
    return any(each.path == field.name and each.logical_type.type == "UUID" for each in file.schema)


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
        options = {"buffer_size": _BUFFER, "pre_buffer": False, "page_checksum_verification": True}
        try:
            yield pyarrow.parquet.ParquetFile(raw, **options), raw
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
