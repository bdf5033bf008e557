"""Arrow columns as NumPy arrays. None of this needs pandas."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from ...kernels.arrays import Host
from .choice import ArrayChoice, Member

_SPARK_VECTOR = {"type", "size", "indices", "values"}


def member_of(type_: Any, wanted: ArrayChoice) -> Member:
    """What a column of this type is good for."""
    type_, element = _plain(type_), element_of(type_)
    if element is None:
        readable = dtype_of(type_) is not None
        return Member(1 if readable else None, types.is_floating(type_), _described(type_))
    if wanted.vectors:  # lists of wider integers are tokens, as a rule
        narrow = types.is_integer(element) and element.bit_width <= 16
        readable = narrow or types.is_floating(element)
    else:
        readable = dtype_of(element) is not None
    return Member(2 if readable else None, types.is_floating(element), _described(type_))


def _plain(type_: Any) -> Any:
    type_ = getattr(type_, "storage_type", type_)
    return type_.value_type if types.is_dictionary(type_) else type_


def _is_list(type_: Any) -> bool:
    return "list" in str(type_).partition("<")[0]


def _is_sparse(type_: Any) -> bool:
    return types.is_struct(type_) and any("indices" in field.name.lower() for field in type_)


def _is_spark_vector(type_: Any) -> bool:
    return types.is_struct(type_) and {field.name for field in type_} == _SPARK_VECTOR


def element_of(type_: Any) -> Any:
    """The type of the values, if this is a column of lists or of Spark's vectors."""
    type_ = _plain(type_)
    if _is_sparse(type_) and not _is_spark_vector(type_):
        return None
    if types.is_struct(type_) and type_.get_field_index("values") >= 0:
        type_ = type_.field("values").type
    return _plain(type_.value_type) if _is_list(type_) else None


def _described(type_: Any) -> str:
    type_ = _plain(type_)
    if _is_list(type_):
        nested = _is_list(_plain(type_.value_type))
        return f"{'nested ' * nested}lists of {_described(type_.value_type)}"
    if types.is_struct(type_):
        fields = ", ".join(field.name for field in type_)
        return f"{'sparse vectors' if _is_sparse(type_) else 'structs'} ({fields})"
    if types.is_null(type_):
        return "only nulls"
    if "string" in str(type_).partition("<")[0]:
        return "strings"
    return str(dtype_of(type_) if types.is_floating(type_) else type_)


def dtype_of(type_: Any) -> np.dtype[Any] | None:
    """The dtype of a column of single values. Strings and bytes are objects."""
    type_ = _plain(type_)
    if types.is_floating(type_) or types.is_integer(type_):
        kind = "f" if types.is_floating(type_) else "i" if types.is_signed_integer(type_) else "u"
        return np.dtype(f"{kind}{type_.bit_width // 8}")
    if types.is_decimal(type_):  # as warehouses write their integers
        return None if type_.scale else np.dtype(np.int64)
    if types.is_boolean(type_):
        return np.dtype(bool)
    name = str(type_).partition("<")[0]
    return np.dtype(object) if "string" in name or "binary" in name else None


def values_of(column: Any) -> tuple[Host, Host]:
    """A column's single values, and which of them are null. A null's value is arbitrary."""
    column = getattr(column, "storage", column)
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if types.is_decimal(column.type):
        column = column.cast(pa.int64())
    null = _nulls(column)
    if types.is_boolean(column.type):
        return _bits(column, 1), null
    dtype = dtype_of(column.type)
    if dtype is None or dtype.hasobject:  # as bytes, since a string may not be valid UTF-8
        texts = np.empty(len(column), object)
        texts[:] = column.cast(pa.large_binary()).to_pylist()
        return texts, null
    buffer, skipped = column.buffers()[1] or b"", column.offset * dtype.itemsize
    return np.frombuffer(buffer, dtype, len(column), skipped if len(column) else 0), null


def _nulls(column: Any) -> Host:
    return ~_bits(column, 0) if column.null_count else np.zeros(len(column), bool)


def _bits(column: Any, buffer: int) -> Host:
    bits = np.unpackbits(np.frombuffer(column.buffers()[buffer], np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)].view(bool)


def uuid_texts(values: Host) -> Host:
    return np.array([each and str(uuid.UUID(bytes=each)) for each in values], object)


def widths_of(column: Any) -> Host:
    """The length of each row's vector; -1 for a null."""
    fields = _fields(column)
    lengths = _integers(fields["values"].value_lengths())
    if "indices" not in fields:
        return lengths
    return np.where(_integers(fields["type"]) == 0, _integers(fields["size"]), lengths)


def rows_of(column: Any, dim: int) -> tuple[Host, Host]:
    """Vectors, and which of them are null, hold a null or have another width."""
    fields = _fields(column)
    lengths = _integers(fields["values"].value_lengths()).clip(0)
    (values, null), bad = values_of(fields["values"].flatten()), widths_of(column) != dim
    sparse = _integers(fields["type"]) == 0 if "indices" in fields else np.zeros_like(bad)
    if not (bad.any() or sparse.any() or null.any()):
        return values.reshape(-1, dim), bad
    bad[np.searchsorted(lengths.cumsum(), np.flatnonzero(null), "right")] = True
    rows, dense = np.zeros((len(bad), dim), values.dtype), ~bad & ~sparse
    rows[dense] = values[dense.repeat(lengths)].reshape(-1, dim)
    if sparse.any():
        counts = _integers(fields["indices"].value_lengths()).clip(0)
        bad |= sparse & (counts != lengths)
        sparse &= ~bad
        owners = np.flatnonzero(sparse).repeat(lengths[sparse])
        places = _integers(fields["indices"].flatten())[sparse.repeat(counts)]
        inside = (places >= 0) & (places < dim)
        bad[owners[~inside]] = True
        rows[owners[inside], places[inside]] = values[sparse.repeat(lengths)][inside]
    return rows, bad


def _fields(column: Any) -> dict[str, Any]:
    column = getattr(column, "storage", column)
    if not types.is_struct(column.type):
        return {"values": column}
    return dict(zip((field.name for field in column.type), column.flatten(), strict=True))


def _integers(column: Any) -> Host:
    """A column's integers, with -1 for a null."""
    values, null = values_of(column)
    return np.where(null, -1, values.astype(np.int64))
