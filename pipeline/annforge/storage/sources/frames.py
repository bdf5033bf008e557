"""Tables that are given in Python: pandas, polars and Dask DataFrames, and Arrow tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError
from .choice import require_reader
from .guards import is_instance
from .table import Table

_GROUP_ROWS = 1024


def table_of(given: Any, name: str) -> Table | None:
    """None for anything else. A frame that holds only numbers is read as a matrix."""
    if is_instance(given, "polars", "LazyFrame"):
        raise InputError(f"{name} is a LazyFrame; call its collect(), or give its files")
    if not hasattr(given, "columns"):
        return None
    is_frame = any(is_instance(given, module, "DataFrame") for module in ("pandas", "polars"))
    if is_frame and all(map(_is_number, given.dtypes)):
        return None
    require_reader("pyarrow", name, "parquet")
    return (
        DaskFrame(given, name) if hasattr(given, "npartitions") else Frame(_columns_of(given), name)
    )


def _is_number(dtype: Any) -> bool:
    return dtype.is_numeric() if hasattr(dtype, "is_numeric") else dtype.kind in "iufb"


def _columns_of(frame: Any) -> dict[str, Any]:
    import pyarrow as pa

    if not is_instance(frame, "pandas", "DataFrame"):
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
        return dict(zip(table.column_names, table.columns, strict=True))
    index = {frame.index.name: frame.index} if frame.index.name else {}
    columns = {}
    for key, values in (index | dict(frame.items())).items():
        with suppress(pa.ArrowException):  # a mixture of types, which no job could use
            columns[str(key)] = arrow_column(values)
    return columns


def arrow_column(values: Any) -> Any:
    """From a series, an array or a list."""
    import pyarrow as pa

    values = values.to_arrow() if hasattr(values, "to_arrow") else values
    if isinstance(values, np.ndarray) and values.dtype.kind in "TU":
        values = values.tolist()
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = pa.array(values, from_pandas=True)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


class Frame(Table):
    """Any of its rows can be read alone, so its groups are short."""

    def __init__(self, columns: Mapping[str, Any], name: str) -> None:
        self.name, self._columns = name, columns
        self.types = {key: column.type for key, column in columns.items()}
        whole, rest = divmod(max(map(len, columns.values()), default=0), _GROUP_ROWS)
        self.groups = [_GROUP_ROWS] * whole + [rest]

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        start, stop = groups[0] * _GROUP_ROWS, (groups[-1] + 1) * _GROUP_ROWS
        return iter(self._columns[column][start:stop].chunks)


class DaskFrame(Table):
    """Its partitions are computed one at a time, and pass through this process."""

    def __init__(self, frame: Any, name: str) -> None:
        self.name, self._frame = name, frame
        self.groups = list(map(int, frame.map_partitions(len).compute()))
        first = next((group for group, rows in enumerate(self.groups) if rows), 0)
        self.types = {key: column.type for key, column in self._partition(first).items()}

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        for group in filter(self.groups.__getitem__, groups):
            yield from self._partition(group)[column].cast(self.types[column]).chunks

    def _partition(self, group: int) -> dict[str, Any]:
        return _columns_of(self._frame.partitions[group].compute())
