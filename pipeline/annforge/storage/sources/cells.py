"""Cells of text as typed values. A column's type is the first here that all its cells fit."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError

_NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
_TIME = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d(:?\d\d)?)?)?"
_ZONE = r":\d\d(\.\d+)?(Z|[-+]\d\d(:?\d\d)?)$"
_PATTERNS = {
    "integer": r"0|-?[1-9]\d{0,18}",
    # Digits with a leading zero, or too many for int64, are a code and not a number.
    "float": r"[-+]?(0|[1-9]\d{0,17}|(\d+[.,]\d*|[.,]\d+)([eE][-+]?\d+)?|\d+[eE][-+]\d+|nan|inf)",
    "boolean": "(?i:true|false)",
    "time": _TIME,
    "strings": r"""(?s:\[\s*(["'].*["'])?\s*\])""",
}
TYPES = {
    "integer": pa.int64(),
    "float": pa.float64(),
    "boolean": pa.bool_(),
    "time": pa.timestamp("us"),
    "strings": pa.list_(pa.string()),
    "string": pa.string(),
    "vector": pa.list_(pa.float32()),
    "vector with decimal commas": pa.list_(pa.float32()),
}
SCALARS = tuple(_PATTERNS)
_MISSING = "NaN", "n/a", "N/A", "#N/A", "NULL", "null", "\\N"
_VECTOR = re.compile(
    rf"[\[({{]\s*{_NUMBER}([\s,;|]+{_NUMBER})*[\s,]*[\])}}]"  # in brackets
    rf"|{_NUMBER}([\s;|]+{_NUMBER}|, ?{_NUMBER}){{3,}}"
)
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'([^']*)'""")


def still_fitting(cells: Any, kinds: list[str]) -> list[str]:
    """Those of the `SCALARS` that every cell fits. Empty cells must be null."""
    cells = _without_missing(cells)
    fitting = [
        kind
        for kind in kinds
        if pc.all(pc.match_substring_regex(cells, f"^({_PATTERNS[kind]})$")).as_py() is not False
    ]
    for kind in {"integer", "time"}.intersection(fitting):
        try:
            converted(cells, kind)
        except pa.ArrowInvalid:
            fitting.remove(kind)
    return fitting


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, cell))


def vector_kind(cells: list[str], name: str) -> str | None:
    """If most of these first cells are lists of numbers."""
    if any(re.match(rf"\[\s*{_NUMBER}.*\.\.\.", cell, re.DOTALL) for cell in cells):
        raise InputError(
            f"{name} holds lists that were cut short with '...', as NumPy prints long ones; "
            "write each with tolist()"
        )
    lists = [cell for cell in cells if _VECTOR.fullmatch(_start_of(cell))]
    if 2 * len(lists) <= len(cells):
        return None
    decimal = all("." not in each for each in lists) and any(
        re.search(r"\d,\d", each) and re.search(r"\d,?[\s;|]+[-+\d]", each) for each in lists
    )
    return "vector with decimal commas" if decimal else "vector"


def _start_of(cell: str) -> str:
    """Enough of a long list to tell what it is."""
    return re.sub(r"^(.{40,}?\d)[\s,;|].*?([\])}]?)$", r"\1\2", cell, count=1, flags=re.DOTALL)


def _without_missing(cells: Any) -> Any:
    return pc.if_else(pc.is_in(cells, pa.array(_MISSING)), None, cells)


def converted(cells: Any, kind: str) -> Any:
    cells = cells if kind == "string" else _without_missing(cells)
    if kind == "float":
        return numbers(cells, pa.float64())
    if kind == "time":
        zoned = pc.match_substring_regex(cells, _ZONE)
        utc = pc.if_else(zoned, cells, None).cast(pa.timestamp("us", "UTC")).cast(TYPES[kind])
        return pc.coalesce(utc, pc.if_else(zoned, None, cells).cast(TYPES[kind]))
    if kind == "strings":
        return pa.array([each and _strings(each) for each in cells.to_pylist()], TYPES[kind])
    if kind.startswith("vector"):
        return _vectors(cells, decimal_commas=kind != "vector")
    return cells.cast(TYPES[kind])


def numbers(cells: Any, type_: Any) -> Any:
    """A cell that is not a number becomes null."""
    with suppress(pa.ArrowInvalid):
        return cells.cast(type_)
    cells = pc.replace_substring(cells, ",", ".")
    return pc.if_else(pc.match_substring_regex(cells, f"^{_NUMBER}$"), cells, None).cast(type_)


def _vectors(cells: Any, decimal_commas: bool) -> Any:
    cells = pc.replace_substring(cells, ", " if decimal_commas else ",", " ")
    cells = pc.replace_substring(pc.replace_substring(cells, ";", " "), "|", " ")
    lists = pc.ascii_split_whitespace(pc.ascii_trim(cells, "[](){} \t\n"))
    values = numbers(lists.values, pa.float32())
    return pa.ListArray.from_arrays(lists.offsets, values, mask=lists.is_null())


def _strings(cell: str) -> list[str]:
    """From a list as JSON or Python writes it."""
    found = _QUOTED.finditer(cell)
    return [json.loads(each[0], strict=False) if each[1] is None else each[1] for each in found]
