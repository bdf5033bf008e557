"""The zarr.json of an index, and of each of its generations. It marks a folder as annforge's."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

from .checksums import is_sealed, sealed
from .files import Location, names_in, read_json, write_file

FORMAT_VERSION = 2
_PREFIX = "annforge-"
_GROUP = {"zarr_format": 3, "node_type": "group"}


def generation_folder(path: Location, number: int) -> Location:
    return path / f"{_PREFIX}{number}"


def generation_of(folder: Location) -> int:
    return int(folder.name.removeprefix(_PREFIX))


def generation_named(name: str) -> int | None:
    match = re.fullmatch(_PREFIX + "([1-9][0-9]*)", name)
    return int(match[1]) if match else None


def generations_in(path: Location) -> list[int]:
    return list(filter(None, map(generation_named, names_in(path))))


def write_group(folder: Location, **contents: Any) -> None:
    attributes = {"annforge": sealed({"format_version": FORMAT_VERSION, **contents})}
    group = _GROUP | {"attributes": attributes}
    write_file(folder / "zarr.json", json.dumps(group, indent=2, allow_nan=False).encode())


def read_group(folder: Location) -> tuple[dict[str, Any] | None, bool]:
    """annforge's attributes in a folder's zarr.json, if any, and whether they are intact."""
    group = read_json(folder / "zarr.json")
    with suppress(KeyError, TypeError):
        if isinstance(ours := group["attributes"]["annforge"], dict):
            first = ours.get("format_version") == 1 and "checksum" not in ours
            return ours, _GROUP.items() <= group.items() and (first or is_sealed(ours))
    return None, False


def is_marked(folder: Location) -> bool:
    return read_group(folder)[0] is not None


def is_whole_group(folder: Location) -> bool:
    return read_group(folder)[1]
