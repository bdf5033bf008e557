"""Attributes: the user's columns that an index keeps beside its vectors.

A value of any type is a string of bytes that sorts as the value does, and a null is empty.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..kernels.arrays import Host

LONGEST_VALUE = 1024  # bytes
PRESENT, BETWEEN = b"\x01", b"\x1f"  # before a single value; and around each string of a list
_SIGN = np.uint64(1 << 63)


def column_of(name: str, names: Iterable[str]) -> str:
    """The array that stores an attribute. A user's text does not become a folder's name."""
    return f"attribute_{sorted(names).index(name)}"


def from_numbers(numbers: Host, null: Host) -> Host:
    """From int64 or float64."""
    bits = (numbers + 0).view(np.uint64)  # which turns -0.0 into 0.0
    bits = np.where((bits >= _SIGN) & (numbers.dtype.kind == "f"), ~bits, bits ^ _SIGN)
    out = np.ones((len(numbers), 9), np.uint8)
    out[:, 1:] = bits.astype(">u8").view(np.uint8).reshape(-1, 8)
    out[null] = 0
    return out.view("S9")[:, 0]


def as_numbers(values: Host, type_: str) -> Host:
    """A null's number is arbitrary."""
    digits = values.astype("S9").view(np.uint8).reshape(-1, 9)[:, 1:]
    bits = np.ascontiguousarray(digits).view(">u8")[:, 0].astype(np.uint64)
    if type_ == "float":
        return np.where(bits >= _SIGN, bits ^ _SIGN, ~bits).view(np.float64)
    return (bits ^ _SIGN).view(np.int64)


def strings_in(value: bytes) -> list[str]:
    """Of a string, or of a list of them."""
    listed = value.split(BETWEEN)[1:-1] if value.startswith(BETWEEN) else [value[1:]] * bool(value)
    return [each.decode() for each in listed]


def shown(values: Host, type_: str) -> list[Any]:
    """As JSON holds them."""
    found: list[Any]
    if type_ in ("string", "strings"):
        found = [strings_in(v) if type_ == "strings" else v[1:].decode() for v in values.tolist()]
    elif type_ == "time":
        found = np.datetime_as_string(as_numbers(values, type_).view("M8[us]"), "auto").tolist()
    else:
        found = as_numbers(values, type_).tolist()
    return [each if value else None for each, value in zip(found, values.tolist(), strict=True)]
