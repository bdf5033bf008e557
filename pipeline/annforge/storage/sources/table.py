"""A table has named columns of Arrow types. Any one of them can be a source."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from ..blocks import coalesced, most_block_rows, overlaps
from ..files import Location, listing
from ..journal import key_of
from .base import Declared, Source
from .choice import ArrayChoice, Member

_ROWS_THAT_SET_THE_WIDTH = 1024
BUFFER_BYTES = 2**22
_REMEDY = "write the vectors as one column, with a flat list of float32 values in each row"


class Table(ABC):
    path: Location | None = None  # None: it is in this process
    name: str
    types: dict[str, Any]  # of the columns
    groups: list[int]  # how many rows there are in each range that is read as one
    notices: tuple[str, ...] = ()
    doubts: Mapping[str, str] = {}  # a notice for each column whose type may not be the one meant
    remedy = _REMEDY  # if no column holds vectors

    @property
    def rows(self) -> int:
        return sum(self.groups)

    @abstractmethod
    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        """A column's Arrow arrays for some consecutive groups, best of about `rows` each."""

    def holds_uuids(self, column: str) -> bool:
        return getattr(self.types[column], "extension_name", "") == "arrow.uuid"

    def members(self, wanted: ArrayChoice) -> dict[str, Member]:
        from .arrow_values import member_of

        return {name: member_of(type_, wanted) for name, type_ in self.types.items()}

    def column(self, wanted: ArrayChoice) -> Source:
        if not self.rows:  # its columns may have any type, or be absent
            return Declared(self.name, (0,), np.dtype(np.float32))
        members = self.members(wanted)
        return self._source(wanted.among(self.name, members, self.remedy), members, wanted)

    def _source(self, array: str, members: dict[str, Member], wanted: ArrayChoice) -> Source:
        ndim, _, holds = members[array]
        if ndim is None or (wanted.vectors and ndim != 2):
            remedy = self.remedy if wanted.vectors else "give ids as integers or strings"
            raise InputError(f"the column {array} of {self.name} holds {holds}; {remedy}")
        return Values(self, array, wanted)


class TableColumn(Source):
    streams = True
    array: str
    table: Table

    def __init__(self, table: Table, array: str, shape: tuple[int, ...], dtype: Any) -> None:
        name = table.name if len(shape) == 2 else f"{table.name}:{array}"
        super().__init__(name, shape, np.dtype(dtype))
        self.table, self.array, self.path = table, array, table.path
        self.shared, self.notices = bool(table.path), list(table.notices)
        self.chunk = max(table.groups), self.dim

    @abstractmethod
    def _rows(self, column: Any, first: int) -> Host:
        """From an Arrow array that starts at the row `first`."""

    @property
    def chunk_bytes(self) -> int:
        """Arrow holds pages, two levels for each value, and buffers that grow by doubling."""
        return 2 * super().chunk_bytes + 3 * BUFFER_BYTES

    def chunk_spans(self, least: int) -> list[tuple[int, int]]:
        return coalesced(accumulate(self.table.groups, initial=0), least)

    def stream(self, start: int, stop: int) -> Iterator[Host]:
        found = [group for group, _, _ in overlaps(self.table.groups, start, stop)]
        at, groups = sum(self.table.groups[: found[0]]), list(range(found[0], found[-1] + 1))
        for batch in self.table.batches(self.array, groups, most_block_rows(self.dim)):
            if len(batch) and at + len(batch) > start:
                column = batch[max(start - at, 0) : stop - at]
                yield self._as_given(self._rows(column, max(start, at)))
            if (at := at + len(batch)) >= stop:
                return
        raise InputError(f"{self.table.name} has fewer rows than it says; restore it")

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        first, *others = self.stream(start, stop)
        return (np.concatenate([first, *others]) if others else np.array(first))[:, columns]

    def identity(self) -> str:
        return key_of(self.path, self.array, listing(self.path)) if self.path else self._digest()

    @property
    def locations(self) -> list[Location]:
        return [self.path] if self.path else []


class Values(TableColumn):
    """Lists of numbers, Spark's vectors, or ids."""

    _nullable = True

    def __init__(self, table: Table, array: str, wanted: ArrayChoice) -> None:
        from .arrow_values import dtype_of, element_of

        element, shape = element_of(table.types[array]), [table.rows]
        dtype = np.dtype(dtype_of(table.types[array] if element is None else element))
        if element is not None:
            if wanted.vectors and dtype.kind in "iu" and dtype.itemsize > 1:
                dtype = np.dtype(np.float32)  # Spark has no unsigned bytes, so its users widen them
            known = table.path and wanted.known_width and wanted.known_width(table.path)
            shape.append(known or _width(table, array))
        super().__init__(table, array, tuple(shape), dtype)
        self._uuids = table.holds_uuids(array)

    def _rows(self, column: Any, first: int) -> Host:
        import pyarrow

        from .arrow_values import rows_of, uuid_texts, values_of, widths_of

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
        problem = "is null, or holds a null or something other than a number"
        if bad.any() and (width := widths_of(column)[bad.argmax()]) not in (-1, self.dim):
            problem = f"has {width} values, not {self.dim}"
        return self._with_nulls(rows, bad, first, problem)


def _width(table: Table, array: str) -> int:
    from .arrow_values import widths_of

    for batch in table.batches(array, list(range(len(table.groups))), _ROWS_THAT_SET_THE_WIDTH):
        widths = widths_of(batch)
        if (widths > 0).any():
            found, counts = np.unique(widths[widths > 0], return_counts=True)
            return int(found[counts.argmax()])
    raise InputError(
        f"the column {array} of {table.name} holds only nulls and empty lists; "
        "write that file again, or remove it"
    )
