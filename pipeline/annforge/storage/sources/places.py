"""From a path to a source: one file, a Zarr store, or a folder or glob of those."""

from __future__ import annotations

import fnmatch
import glob
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..files import Place, exists, names_in, place_of, size_of
from .base import Source
from .choice import Wanted
from .hdf5 import Hdf5Source
from .npy import open_npy, open_npz
from .parquet import ParquetSource
from .raw import WIDTH_IN_EACH_ROW, WITH_HEADER, open_raw
from .views import Joined
from .zarr import ZarrSource

_READERS: dict[str, Callable[[Place, Wanted], Source]] = {
    ".npy": open_npy,
    ".npz": open_npz,
    **dict.fromkeys((".parquet", ".pq"), ParquetSource),
    **dict.fromkeys((".h5", ".hdf5"), Hdf5Source),
    **dict.fromkeys(WITH_HEADER | WIDTH_IN_EACH_ROW, open_raw),
}
_SIGNATURES = {b"PAR1": ".parquet", b"\x89HDF": ".h5", b"PK\x03\x04": ".npz"}
_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}
_WILDCARD = re.compile(r"[*?[]")


def open_place(path: Place, wanted: Wanted) -> Source:
    if exists(path) and not _is_plain_folder(path):
        return _open_one(path, wanted)
    found = sorted(_within(path) if exists(path) else _matching(path), key=_natural)
    if not found:
        problem = (
            f"holds no Zarr array, and no {', '.join(_READERS)} file"
            if exists(path)
            else "does not exist"
        )
        raise InputError(f"{path} {problem}; give another path as {wanted.role}")
    suffixes = sorted({_suffix(each) for each in found if each.is_file()})
    if len(suffixes) > 1:
        raise InputError(
            f"{path} holds {' and '.join(suffixes)} files; choose some, as in '*{suffixes[0]}'"
        )
    found = [each for each in found if each.is_dir() or size_of(each)] or found
    first = _open_one(found[0], wanted)
    opened = [first, *(_open_one(each, wanted._replace(array=first.array)) for each in found[1:])]
    parts = [part for part in opened if part.rows] or [first]
    for part in parts:
        if part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{part.name} has the shape {part.shape}, but {parts[0].name} has "
                f"{parts[0].shape}; give files of one width"
            )
    joined = Joined(
        parts, None if wanted.role != "the ids" else np.result_type(*(part.dtype for part in parts))
    )
    joined.name, joined.path, joined.array = str(path), path, first.array
    return joined


def _open_one(path: Place, wanted: Wanted) -> Source:
    if path.is_dir():
        return ZarrSource(path, wanted)
    if not path.is_file():
        raise InputError(f"{path} is not a regular file; save {wanted.role} to one first")
    if (suffix := _suffix(path)) not in _READERS:
        with path.open("rb") as file:
            suffix = _SIGNATURES.get(file.read(4), ".npy")
    return _READERS[suffix](path, wanted)


def _suffix(path: Place) -> str:
    return "." + path.name.rpartition(".")[2].lower()


def _is_plain_folder(path: Place) -> bool:
    return path.is_dir() and not names_in(path) & _ZARR_MARKS


def _within(folder: Place) -> Iterator[Place]:
    """Writers keep their own notes and unfinished work under names that start with . or _."""
    for entry in folder.iterdir():
        if entry.name.startswith((".", "_")):
            continue
        if _is_plain_folder(entry):
            yield from _within(entry)
        elif _suffix(entry) in _READERS or entry.is_dir():
            yield entry


def _matching(pattern: Place) -> Iterator[Place]:
    if not _WILDCARD.search(str(pattern)):
        return
    if isinstance(pattern, Path):
        matches: list[Place] = list(map(Path, glob.glob(str(pattern), recursive=True)))
    else:
        matches = [place_of(pattern.bucket)]
        for part in pattern.key.split("/"):
            wild = _WILDCARD.search(part)
            matches = [
                folder / name
                for folder in matches
                for name in (fnmatch.filter(names_in(folder), part) if wild else [part])
            ]
    for match in filter(exists, matches):
        if not match.name.startswith((".", "_")):
            yield from _within(match) if _is_plain_folder(match) else [match]


def _natural(path: Place) -> list[tuple[str, int]]:
    """part-2 comes before part-10."""
    return [
        (text, int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", str(path))
    ]
