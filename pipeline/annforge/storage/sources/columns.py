"""Arrow columns as NumPy arrays. None of this needs pandas."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from ...kernels.arrays import Host
from .choice import Member, Wanted

_SPARK_VECTOR = {"type", "size", "indices", "values"}


def member_of(own: Any, wanted: Wanted) -> Member:
    """What a column of this type is good for."""
    own, element = _plain(own), element_of(own)
    if element is None:
        readable = dtype_of(own) is not None
        return Member(1 if readable else None, types.is_floating(own), _described(own))
    if wanted.vectors:  # lists of wider integers are tokens, as a rule
        narrow = types.is_integer(element) and element.bit_width <= 16
        readable = narrow or types.is_floating(element)
    else:
        readable = dtype_of(element) is not None
    return Member(2 if readable else None, types.is_floating(element), _described(own))


def _plain(own: Any) -> Any:
    own = getattr(own, "storage_type", own)
    return own.value_type if types.is_dictionary(own) else own


def _is_list(own: Any) -> bool:
    return "list" in str(own).partition("<")[0]


def _is_sparse(own: Any) -> bool:
    return types.is_struct(own) and any("indices" in field.name.lower() for field in own)


def _is_spark_vector(own: Any) -> bool:
    return types.is_struct(own) and {field.name for field in own} == _SPARK_VECTOR


def element_of(own: Any) -> Any:
    """The type of the values, if this is a column of lists or of Spark's vectors."""
    own = _plain(own)
    if _is_sparse(own) and not _is_spark_vector(own):
        return None
    if types.is_struct(own) and own.get_field_index("values") >= 0:
        own = own.field("values").type
    return _plain(own.value_type) if _is_list(own) else None


def _described(own: Any) -> str:
    own = _plain(own)
    if _is_list(own):
        nested = _is_list(_plain(own.value_type))
        return f"{'nested ' * nested}lists of {_described(own.value_type)}"
    if types.is_struct(own):
        fields = ", ".join(field.name for field in own)
        return f"{'sparse vectors' if _is_sparse(own) else 'structs'} ({fields})"
    if types.is_null(own):
        return "only nulls"
    if "string" in str(own).partition("<")[0]:
        return "strings"
    return str(dtype_of(own) if types.is_floating(own) else own)


def dtype_of(own: Any) -> np.dtype[Any] | None:
    """For single values. Strings and bytes are objects."""
    own = _plain(own)
    if types.is_floating(own) or types.is_integer(own):
        kind = "f" if types.is_floating(own) else "i" if types.is_signed_integer(own) else "u"
        return np.dtype(f"{kind}{own.bit_width // 8}")
    if types.is_decimal(own):  # as warehouses write their integers
        return None if own.scale else np.dtype(np.int64)
    if types.is_boolean(own):
        return np.dtype(bool)
    name = str(own).partition("<")[0]
    return np.dtype(object) if "string" in name or "binary" in name else None


def values_of(column: Any) -> tuple[Host, Host]:
    """Single values, and which of them are null. Those hold anything."""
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
    """-1 for a null."""
    values, null = values_of(column)
    return np.where(null, -1, values.astype(np.int64))
