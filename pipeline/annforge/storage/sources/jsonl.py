"""JSON Lines: an object on each line. The keys of nested objects are joined with dots."""

from __future__ import annotations

import base64
import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ..files import Location
from .choice import require_reader
from .table import Table
from .text import Piece, TextFile

Row = dict[str, Any]
_KINDS = {bool: "boolean", int: "integer", float: "float", str: "string"}


class JsonlTable(Table):
    path: Location
    remedy = "give each line a key that holds a flat list of numbers"

    def __init__(self, path: Location) -> None:
        require_reader("pyarrow", path, "parquet")
        import pyarrow as pa

        from .cells import TYPES, still_fitting

        self.path, self.name, self._file = path, str(path), TextFile(path)
        self._pieces, self.groups = list[Piece](), []
        kinds = defaultdict[str, set[str]](set)
        for piece, text in self._file.scan(quoted=False):
            rows = list(self._rows(piece, text))
            self._pieces.append(piece)
            self.groups.append(len(rows))
            for key in dict.fromkeys(key for row in rows for key in row):
                values = [row[key] for row in rows if row.get(key) is not None]
                found = set(map(_kind_of, values))
                times = found == {"string"} and still_fitting(pa.array(values), ["time"])
                kinds[key] |= set(times or found)
        self._kinds = {key: _common(found) for key, found in kinds.items()}
        self.types = {key: TYPES.get(kind, pa.null()) for key, kind in self._kinds.items()}

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        import pyarrow as pa

        from .cells import converted

        kind = self._kinds[column]
        for piece in map(self._pieces.__getitem__, groups):
            values = [row.get(column) for row in self._rows(piece, self._file.read(piece))]
            if kind in ("string", "time"):
                texts = (v if v is None or isinstance(v, str) else json.dumps(v) for v in values)
                yield converted(pa.array(texts, pa.string()), kind)
            elif kind == "vector":
                yield pa.array(map(_vector, values), self.types[column])
            else:
                floats = (v if v is None or kind != "float" else float(v) for v in values)
                yield pa.array(floats, self.types[column])

    def _rows(self, piece: Piece, text: str) -> Iterator[Row]:
        for number, line in enumerate(text.split("\n"), piece.line):
            try:
                yield from _rows_of(json.loads(line)) if line.strip() else ()
            except (ValueError, RecursionError, KeyError, TypeError, AttributeError) as error:
                raise InputError(
                    f"line {number:,} of {self.name} is not a whole JSON record "
                    f"({getattr(error, 'msg', error)}); write one object on each line"
                ) from None


def _rows_of(record: Any) -> list[Row]:
    if not isinstance(record, dict):
        return [{"vector" if isinstance(record, list) else "id": record}]
    if not {"custom_id", "response"} <= record.keys():
        return [dict(_flattened(record, ""))]
    # OpenAI's batch output. A request that failed has no vector, and one may have several.
    name, body = record["custom_id"], (record["response"] or {}).get("body") or {}
    found = body.get("data") or [{"embedding": None}]
    return [
        {
            "custom_id": f"{name}:{each['index']}" if len(found) > 1 else name,
            "embedding": _decoded(each["embedding"]),
        }
        for each in found
    ]


def _decoded(vector: Any) -> Any:
    if isinstance(vector, str):
        return np.frombuffer(base64.b64decode(vector), "<f4").tolist()
    return vector


def _flattened(record: Row, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _kind_of(value: Any) -> str:
    if not isinstance(value, list):
        return "string" if type(value) is int and abs(value) >= 2**63 else _KINDS[type(value)]
    if value and type(value[0]) in (int, float):
        return "vector"
    return ("strings" if all(isinstance(v, str) for v in value) else "other") if value else "empty"


def _common(kinds: set[str]) -> str:
    if "vector" in kinds:  # anything else in that column makes a bad row
        return "vector"
    if kinds & {"strings", "empty", "other"}:
        return "strings" if kinds <= {"strings", "empty"} else "other"
    if len(kinds) == 1:
        return kinds.pop()
    return "float" if kinds == {"integer", "float"} else "string" if kinds else "other"


def _vector(value: Any) -> Any:
    if isinstance(value, list) and set(map(type, value)) <= {int, float}:
        with np.errstate(over="ignore"):
            return np.array(value, np.float32)
    return None
