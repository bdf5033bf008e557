"""From a path to a source: one file, a Zarr store, or a folder or glob of those."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ..files import Location, is_within
from ..requests import concurrently
from .arrow import ArrowTable
from .base import Source
from .choice import ArrayChoice
from .csv import CsvTable
from .datasets import missing_shards, splits_in
from .folders import OUTPUT, WILDCARD, Walk, entry_at
from .formats import SPARE_SUFFIXES, SUFFIXES, format_of, not_read, other_format
from .hdf5 import open_hdf5
from .jsonl import JsonlTable
from .npy import open_npy, open_npz
from .outputs import is_results_file
from .parquet import ParquetTable
from .raw import open_raw
from .safetensors import open_safetensors
from .table import Table
from .views import Joined
from .zarr import open_zarr_source

_READERS: dict[str, Callable[[Location, ArrayChoice], Source]] = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".h5": open_hdf5,
    ".safetensors": open_safetensors,
    ".zarr": open_zarr_source,
}
_TABLES: dict[str, Callable[[Location], Table]] = {
    ".arrow": ArrowTable,
    ".csv": CsvTable,
    ".jsonl": JsonlTable,
    ".parquet": ParquetTable,
    ".txt": partial(CsvTable, lines=True),
}


def open_location(path: Location, wanted: ArrayChoice) -> Source:
    entry, walk = entry_at(path), Walk(path)
    if entry and entry.size is not None:
        return _open_file(path, format_of(path, not wanted.vectors), wanted)
    if entry and walk.is_zarr(path):
        return open_zarr_source(path, wanted)
    if not entry and not WILDCARD.search(str(path)):
        raise InputError(f"{path} does not exist; give another path as {wanted.role}")
    listed = walk.listed() if entry else None
    if listed == []:
        raise InputError(f"the table {path} is empty; it needs at least one row")
    formats = _formats(listed or (walk.in_folder() if entry else walk.in_glob()), walk, wanted)
    if not formats:
        raise InputError(_nothing_found(path, walk, wanted, is_folder=bool(entry)))
    suffixes = sorted(set(formats.values()) - {".zarr"})
    if len(suffixes) > 1:
        raise InputError(
            f"{path} holds {' and '.join(suffixes)} files; choose some, as in '*{suffixes[0]}'"
        )
    notices = missing_shards(list(formats)) if entry else []
    if not listed and (splits := splits_in(list(formats))):
        text = f"{path} holds the splits {' and '.join(splits)}"
        if entry:
            raise InputError(f"{text}; choose with a glob, such as '{path}/**/*{splits[-1]}*'")
        notices.append(f"{text}, and all of them are read")
    joined = _joined(formats, walk, wanted)
    joined.name, joined.path = str(path), path
    joined.notices += notices + walk.notices()
    return joined


def open_locations(paths: list[Location], wanted: ArrayChoice) -> Source:
    """In the order given. Each may be a folder or a glob."""
    first = open_location(paths[0], wanted)
    same = wanted._replace(array=first.array)
    found = [first, *concurrently(lambda path: open_location(path, same), paths[1:], paths[0])]
    parts = [part for each in found for part in each.parts]
    if len({part.path for part in parts if part.rows}) < sum(bool(part.rows) for part in parts):
        raise InputError(f"the paths of {wanted.role} name a file twice; name each once")
    joined = joined_parts([part for part in parts if part.rows] or parts[:1], wanted)
    folder = paths[0].parent
    while folder != folder.parent and not all(is_within(path, folder) for path in paths):
        folder = folder.parent
    joined.path, joined.paths = folder / "*", tuple(map(str, paths))
    joined.notices = list(dict.fromkeys(text for each in found for text in each.notices))
    return joined


def _open_file(path: Location, suffix: str, wanted: ArrayChoice) -> Source:
    if suffix in _TABLES:
        return _TABLES[suffix](path).column(wanted)
    return _READERS.get(suffix, open_raw)(path, wanted)


def _formats(paths: list[Location], walk: Walk, wanted: ArrayChoice) -> dict[Location, str]:
    def input_format(path: Location) -> str | None:
        suffix = ".zarr" if walk.is_store(path) else format_of(path, not wanted.vectors)
        is_output = wanted.vectors and suffix in (".npz", ".parquet") and is_results_file(path)
        return None if is_output else suffix

    found = {}
    for path, suffix in zip(paths, concurrently(input_format, paths, walk.root), strict=True):
        if suffix:
            found[path] = suffix
        else:
            walk.pass_over(path, OUTPUT)
    return found


def _nothing_found(path: Location, walk: Walk, wanted: ArrayChoice, is_folder: bool) -> str:
    others = (each for paths in walk.passed.values() for each in paths)
    kinds = [kind for each in others if (kind := other_format(each.name))]
    if not is_folder and not walk.passed:
        return f"{path} does not exist, and matches no file; give another path as {wanted.role}"
    problem = (
        f"{path} holds no Zarr array, and no {', '.join(SUFFIXES | SPARE_SUFFIXES)} file with rows"
    )
    if kinds:
        kind = max(sorted(set(kinds)), key=kinds.count)
        return f"{problem}, but {kind}, {not_read(kind)}"
    passed = "".join(f" ({text})" for text in walk.notices())
    return f"{problem}{passed}; give another path as {wanted.role}"


def _opened(formats: dict[Location, str], wanted: ArrayChoice, root: Location) -> Iterator[Source]:
    """The first file that has rows settles which array is meant. The rest open side by side."""

    def open_one(asked: ArrayChoice, path: Location) -> Source:
        return _open_file(path, formats[path], asked)

    for path in (paths := iter(formats)):
        yield (part := open_one(wanted, path))
        if part.rows:
            yield from concurrently(
                partial(open_one, wanted._replace(array=part.array)), paths, root
            )


def _joined(formats: dict[Location, str], walk: Walk, wanted: ArrayChoice) -> Source:
    opened, parts = [], list[Source]()
    for path, part in zip(formats, _opened(formats, wanted, walk.root), strict=True):
        opened.append(part)
        if not part.rows:
            walk.pass_over(path, "files with no rows")
        else:
            parts.append(part)
    return joined_parts(parts or opened[:1], wanted)


def joined_parts(parts: list[Source], wanted: ArrayChoice) -> Source:
    for part in parts:
        if part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{part.name} has the shape {part.shape}, but {parts[0].name} has "
                f"{parts[0].shape}; give files of one width"
            )
    joined = Joined(parts, _common_dtype(parts, wanted))
    joined.array = parts[0].array
    return joined


def _common_dtype(parts: list[Source], wanted: ArrayChoice) -> Any:
    """A dtype for all the files that changes no id. Vectors of several types become float32."""
    by_dtype = {part.dtype: part for part in parts}
    if len(by_dtype) == 1:
        return parts[0].dtype
    families = {"iuf": np.float32} if wanted.vectors else {"iu": np.int64, "SUOT": object}
    for kinds, dtype in families.items():
        if all(each.kind in kinds for each in by_dtype):
            return dtype
    first = parts[0]
    kinds = next((kinds for kinds in families if first.dtype.kind in kinds), first.dtype.kind)
    other = next((part for part in parts if part.dtype.kind not in kinds), parts[-1])
    raise InputError(
        f"{first.name} holds {_described(first)}, but {other.name} holds {_described(other)}; "
        "write every file with one type"
    )


def _described(part: Source) -> str:
    return "strings" if part.dtype.kind in "SUOT" else part.converted or part.dtype.name
