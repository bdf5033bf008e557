"""The attributes of a source's rows: other columns or arrays of its files, or Hive's keys."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError, UnknownNameError
from ...kernels.arrays import Host
from ...settings import unknown
from ..attributes import BETWEEN, LONGEST_VALUE, PRESENT, from_numbers
from .base import Source
from .choice import IDS, ArrayChoice, require_reader
from .datasets import partition_values
from .frames import Frame, arrow_column
from .locations import open_location
from .table import Table, TableColumn
from .views import Joined

_TYPES = "strings, integers, floats, times or lists of strings"
# What a type can become, if another file or the index has that.
_WIDER = {"integer": ("float", "string"), "string": ("strings",)}


def open_attribute(
    name: str, vectors: Source, given: Any = None, stored: str | None = None
) -> tuple[Source, str]:
    """Its encoded values, and its type. The values may be `given`, and the type `stored`."""
    require_reader("pyarrow", f"the attribute {name}", "parquet")
    tables = _tables(name, vectors) if given is None else [_given(name, given, vectors.rows)]
    found = {_type_of(each.types[name], f"{each.name}:{name}"): each for each in tables}
    types = [type_ for type_ in found if type_]
    fitting = (t for t in ([stored] if stored else types) if all(_fits(o, t) for o in types))
    if not (type_ := next(fitting, None if types else stored or "string")):
        holders = [f"{each} values in {found[each].name}" for each in types]
        holders += [f"{stored} values in the index"] * bool(stored)
        raise InputError(f"{name} has {' and '.join(holders)}; write it with one type")
    joined = Joined([_Attribute(table, name, type_) for table in tables], "S")
    joined.name, joined.path = f"{vectors.name}:{name}", vectors.path if given is None else None
    return joined, type_


def _fits(type_: str, wanted: str) -> bool:
    return wanted in (type_, *_WIDER.get(type_, ()))


def _given(name: str, values: Any, rows: int) -> Table:
    import pyarrow

    try:
        table = Frame({name: arrow_column(values)}, "the attributes")
    except (pyarrow.ArrowException, TypeError) as error:
        raise InputError(f"the attribute {name} cannot be read ({error}); give {_TYPES}") from None
    if table.rows != rows:
        raise InputError(f"the attribute {name} has {table.rows:,} values; give all {rows:,}")
    return table


def _tables(name: str, vectors: Source) -> list[Table]:
    """A file that lacks the column has nulls in it, as long as some file has it."""
    import pyarrow as pa

    from .cells import SCALARS, converted, still_fitting

    parts = vectors.parts
    keys = [partition_values(part.path) if part.path else {} for part in parts]
    tables = [_table_with(name, part) for part in parts]
    if not any(tables) and not any(name in each for each in keys):
        known = [*(parts[0].table.types if parts[0].table else ()), *keys[0]]
        if not known:
            raise InputError(
                f"{vectors.name} has no column or array {name!r}; name one, or from Python give "
                "attributes={name: values}"
            )
        raise unknown(f"column in {vectors.name}:", name, known)
    cells = pa.array([each.get(name) for each in keys], pa.string())
    values = converted(cells, (*still_fitting(cells, list(SCALARS)), "string")[0])
    return [
        table or _Constant(part, name, values[at].as_py(), values.type)
        for at, (part, table) in enumerate(zip(parts, tables, strict=True))
    ]


def _table_with(name: str, part: Source) -> Table | None:
    if part.table:
        return part.table if name in part.table.types else None
    try:
        array = part.path and part.array and open_location(part.path, ArrayChoice(name, IDS))
    except UnknownNameError:
        return None
    if array and array.shape not in ((part.rows,), (part.rows, 1)):
        raise InputError(f"{array.name} has the shape {array.shape}; give one value for each row")
    return _Array(array, name) if array else None


class _Constant(Table):
    def __init__(self, part: Source, name: str, value: Any, type_: Any) -> None:
        import pyarrow

        self.path, self.name, self.groups = part.path, part.name, _groups_of(part)
        self.types, self._value = {name: pyarrow.null() if value is None else type_}, value

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        import pyarrow

        value = pyarrow.scalar(self._value, self.types[column])
        return (pyarrow.repeat(value, self.groups[group]) for group in groups)


class _Array(Table):
    """An array of a Zarr group, an HDF5 file or their like."""

    def __init__(self, array: Source, name: str) -> None:
        self.path, self.name, self.groups = array.path, str(array.path), _groups_of(array)
        self._array = array
        self.types = {name: arrow_column(array.read(0, 1)[:, 0]).type}

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        start, stop = sum(self.groups[: groups[0]]), sum(self.groups[: groups[-1] + 1])
        return iter(arrow_column(self._array.read(start, stop)[:, 0]).chunks)


def _groups_of(source: Source) -> list[int]:
    return [stop - start for start, stop in source.chunk_spans(2**14)]


def _type_of(type_: Any, name: str) -> str:
    """Empty for a column of nulls alone."""
    from pyarrow import types

    from .arrow_values import dtype_of, element_of

    type_ = type_.value_type if types.is_dictionary(type_) else type_
    element = element_of(type_)
    if types.is_null(type_):
        return ""
    if types.is_timestamp(type_) or types.is_date(type_):
        return "time"
    if types.is_decimal(type_) and type_.scale:
        return "float"
    if element is None and (dtype := dtype_of(type_)) is not None:
        return {"f": "float", "O": "string"}.get(dtype.kind, "integer")
    if element is not None and (types.is_null(element) or dtype_of(element) == np.dtype(object)):
        return "strings"
    raise InputError(f"{name} holds {type_}; an attribute must be {_TYPES}")


class _Attribute(TableColumn):
    def __init__(self, table: Table, name: str, type_: str) -> None:
        super().__init__(table, name, (table.rows,), "S")
        self.notices += [table.doubts[name]] if name in table.doubts else []
        self._type, self._uuids = type_, table.holds_uuids(name)

    def _rows(self, column: Any, first: int) -> Host:
        import pyarrow as pa

        from .arrow_values import uuid_texts, values_of

        try:
            if self._uuids:
                column = pa.array(uuid_texts(values_of(column)[0]).tolist(), pa.string())
            elif pa.types.is_dictionary(column.type):
                column = column.dictionary_decode()
            values = (_texts if self._type.startswith("string") else _numbers)(column, self._type)
        except pa.ArrowException as error:
            raise InputError(
                f"{self.name} cannot be stored as {self._type} values ({error}); correct it"
            ) from None
        if values.itemsize > LONGEST_VALUE + 1:
            longest = int(np.strings.str_len(values).argmax())
            raise InputError(
                f"{self.where(first + longest)} is over {LONGEST_VALUE:,} bytes long; shorten it, "
                "or leave that attribute out"
            )
        return values[:, None]


def _numbers(column: Any, type_: str) -> Host:
    import pyarrow as pa

    from .arrow_values import values_of

    if type_ == "time":
        column = column.cast(pa.timestamp("us", getattr(column.type, "tz", None)), safe=False)
    elif pa.types.is_float32(column.type) or pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # so that 9.99 is still equal to 9.99
    is_float = type_ == "float"
    numbers, null = values_of(column.cast(pa.float64() if is_float else pa.int64(), not is_float))
    return from_numbers(numbers, null | (numbers != numbers))


def _texts(column: Any, type_: str) -> Host:
    """Values that are too long are cut, but stay too long."""
    import pyarrow as pa
    import pyarrow.compute as pc

    from .arrow_values import element_of

    mark = (BETWEEN if type_ == "strings" else PRESENT).decode()
    if type_ == "string":
        parts = mark, column.cast(pa.string())
    else:
        is_list = element_of(column.type) is not None
        strings = column.cast(pa.list_(pa.string()) if is_list else pa.string())
        each = strings.flatten() if is_list else strings
        if each.null_count * is_list or pc.any(pc.match_substring(each, mark)).as_py():
            raise pa.ArrowInvalid("a list holds a null, or the control character 31")
        parts = mark, pc.binary_join(strings, mark) if is_list else strings, mark  # type: ignore[assignment]
    texts = pc.replace_substring(pc.binary_join_element_wise(*parts, ""), mark * 2, mark)
    texts = pc.utf8_slice_codeunits(pc.coalesce(texts, ""), 0, LONGEST_VALUE + 2)
    width = max(1, pc.max(pc.binary_length(texts)).as_py())
    padded = pc.ascii_rpad(texts.cast(pa.large_string()), width, "\0")
    return np.frombuffer(padded.buffers()[2], f"S{width}", len(padded))
