"""A Parquet column: lists of numbers, Spark's dense vectors, or ids."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import most_block_rows, overlaps
from ..files import Place
from .base import FileSource, Source
from .choice import Wanted, require_reader

_ROWS_THAT_SET_THE_WIDTH = 1024
_BUFFER = 2**22


class ParquetSource(FileSource):
    streams, _tolerant = True, False

    def __init__(self, path: Place, wanted: Wanted) -> None:
        require_reader("pyarrow", path, "parquet")
        self.path = path
        with self._open() as file:
            types = {field.name: field.type for field in file.schema_arrow}
            likely = [name for name, own in types.items() if _element(own) is not None]
            self.array = wanted.among(path, types, likely)
            self._groups = [file.metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
            own, shape = types[self.array], (sum(self._groups),)
            if self.array in likely:
                super().__init__(
                    str(path), (*shape, self._width(file)), _vector_dtype(_element(own))
                )
            else:
                super().__init__(f"{path}:{self.array}", shape, _scalar_dtype(own))
        self.chunk = max(self._groups, default=1), self.dim

    @property
    def chunk_bytes(self) -> int:
        """Arrow holds pages, two levels for each value, and buffers that grow by doubling."""
        return 2 * super().chunk_bytes + 3 * _BUFFER

    def stretches(self, least: int) -> list[tuple[int, int]]:
        edges = pairwise(accumulate(self._groups, initial=0))
        return [(start, stop) for start, stop in edges if start < stop]

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        groups = [group for group, _, _ in overlaps(self._groups, start, stop)]
        at = sum(self._groups[: groups[0]])
        with self._open() as file:
            for batch in file.iter_batches(most_block_rows(self.dim), groups, [self.array], False):
                if at + len(batch) > start:
                    column = batch.column(0)[max(start - at, 0) : stop - at]
                    yield self._as_given(self._rows(column, max(start, at)))
                if (at := at + len(batch)) >= stop:
                    return

    def tolerant(self) -> Source:
        other = copy.copy(self)
        other._tolerant = True
        other.dtype = np.result_type(self.dtype, np.float16) if len(self.shape) == 2 else self.dtype
        return other

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return np.concatenate(list(self.stream(start, stop)))[:, columns]

    def _rows(self, column: Any, first: int) -> Host:
        if len(self.shape) == 1:
            if column.null_count and not self._tolerant:
                row = first + column.is_null().index(True).as_py()
                raise InputError(f"{self.where(row)} is null; give it an id")
            filled = (
                column.fill_null(-1 if self.dtype.kind == "i" else 0)
                if self.dtype.kind in "iu"
                else column
            )
            return filled.to_numpy(zero_copy_only=False)[:, None]
        lists, lengths = _lists(column)
        good = lengths == self.dim
        values = (lists if good.all() else lists.filter(good)).flatten()
        rows = values.to_numpy(zero_copy_only=False).reshape(-1, self.dim)  # a null value is NaN
        if values.null_count:
            holed = np.isnan(rows).any(axis=1)
            good[good], rows = ~holed, rows[~holed]
        if good.all():
            return rows
        if not self._tolerant:
            row = int(good.argmin())
            problem = (
                "is null, or holds a null"
                if lengths[row] in (-1, self.dim)
                else f"has {lengths[row]} values, not {self.dim}"
            )
            raise InputError(
                f"{self.where(first + row)} {problem}; fix it, or pass --on-bad-row skip"
            )
        out = np.full((len(good), self.dim), np.nan, np.result_type(rows.dtype, np.float16))
        out[good] = rows
        return out

    def _width(self, file: Any) -> int:
        for batch in file.iter_batches(_ROWS_THAT_SET_THE_WIDTH, columns=[self.array]):
            lengths = _lists(batch.column(0))[1]
            if (lengths > 0).any():
                return int(np.bincount(lengths[lengths > 0]).argmax())
        return 0

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow
        import pyarrow.parquet

        with self.path.open("rb") as file:
            try:
                yield pyarrow.parquet.ParquetFile(file, buffer_size=_BUFFER, pre_buffer=False)
            except (pyarrow.ArrowException, OSError) as error:
                raise InputError(
                    f"{self.path} is not a whole Parquet file ({error}); restore it"
                ) from None
            finally:
                pyarrow.default_memory_pool().release_unused()  # nothing else can use what it keeps


def _element(own: Any) -> Any:
    """The type of a vector's values, if this is a column of vectors."""
    from pyarrow import types

    own = getattr(own, "storage_type", own)
    if types.is_struct(own) and own.get_field_index("values") >= 0:
        own = own.field("values").type
    if types.is_list(own) or types.is_large_list(own) or types.is_fixed_size_list(own):
        element = own.value_type
        if types.is_floating(element) or (types.is_integer(element) and element.bit_width <= 16):
            return element
    return None


def _lists(column: Any) -> tuple[Any, Host]:
    """With their lengths; -1 for a null."""
    column = getattr(column, "storage", column)
    lists = (
        column.flatten()[column.type.get_field_index("values")]
        if hasattr(column, "field")
        else column
    )
    return lists, lists.value_lengths().fill_null(-1).to_numpy()


def _vector_dtype(element: Any) -> np.dtype[Any]:
    """Spark has no unsigned bytes, so its users widen them."""
    dtype = np.dtype(element.to_pandas_dtype())
    return np.dtype("float32") if dtype.kind in "iu" and dtype.itemsize > 1 else dtype


def _scalar_dtype(own: Any) -> np.dtype[Any]:
    from pyarrow import types

    return np.dtype(
        own.to_pandas_dtype() if types.is_integer(own) or types.is_floating(own) else object
    )
