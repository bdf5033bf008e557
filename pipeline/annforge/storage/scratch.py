"""The hand-over between stages: files of named arrays, readable by ranges of rows."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..kernels.arrays import Host
from .files import Place, replacing

Arrays = dict[str, Host]
Slice = tuple[str, int, int]  # a file, and a range of its rows
_PARTS = "parts"


@dataclass(frozen=True)
class Scratch:
    folder: Place

    def save(self, name: str, /, **arrays: Any) -> None:
        values = {key: np.asarray(value, order="C") for key, value in arrays.items()}
        layout = {key: (value.dtype, value.shape) for key, value in values.items()}
        self.save_stream(name, layout, values.values())

    def save_stream(self, name: str, layout: dict[str, Any], parts: Iterable[Host]) -> None:
        """`layout` has each array's dtype and shape, and `parts` all their values in turn."""
        contents, offset = {}, 0
        for key, (dtype, shape) in layout.items():
            contents[key] = dtype.str, shape, offset
            offset += dtype.itemsize * math.prod(shape)
        with replacing(self.folder / name, offset) as file:
            file.write(json.dumps(contents).encode() + b"\n")
            for part in parts:
                file.write(part.reshape(-1).view(np.uint8).data)

    def load(self, name: str, *keys: str) -> Arrays:
        """The named arrays of a file, or all of them."""
        with (self.folder / name).open("rb") as file:
            contents = _contents(file)
            return {
                key: _fill(file, np.empty(shape, dtype), offset)
                for key, (dtype, shape, offset) in contents.items()
                if key in keys or not keys
            }

    def save_parts(self, name: str, sizes: Host, /, **arrays: Host) -> None:
        """Rows that are sorted by the task that will read them: one file, however many readers."""
        self.save(name, **{_PARTS: np.concatenate([[0], np.cumsum(sizes)])}, **arrays)

    def pieces(self, names: Iterable[str], part: int, most: int) -> list[list[Slice]]:
        """Where one part of those files is, in even pieces of at most `most` rows."""
        slices: list[Any] = [(name, *self.bounds(name, part, part + 1).tolist()) for name in names]
        total = sum(stop - start for _, start, stop in slices)
        return list(_cut(slices, math.ceil(total / math.ceil(total / most)))) if total else []

    def gather(self, piece: list[Slice], *keys: str) -> Arrays:
        """Some ranges of rows, laid end to end: of the named arrays, or of all."""
        out: Arrays = {}
        total, at = sum(stop - start for _, start, stop in piece), 0
        for name, start, stop in piece:
            with (self.folder / name).open("rb") as file:
                for key, (dtype, shape, offset) in _contents(file).items():
                    if key in keys or (not keys and key != _PARTS):
                        if key not in out:
                            out[key] = np.empty((total, *shape[1:]), dtype)
                        rows = out[key][at : at + stop - start]
                        _fill(file, rows, offset + start * rows[:1].nbytes)
            at += stop - start
        return out

    def bounds(self, name: str, first: int, stop: int) -> Host:
        """Where the parts `first:stop` of a file start, and where the last one ends."""
        with (self.folder / name).open("rb") as file:
            offset = _contents(file)[_PARTS][2]
            return _fill(file, np.empty(stop - first + 1, np.int64), offset + 8 * first)


def _contents(file: BinaryIO) -> dict[str, tuple[str, list[int], int]]:
    line = file.readline()
    listed = json.loads(line).items()
    return {key: (dtype, shape, len(line) + offset) for key, (dtype, shape, offset) in listed}


def _fill(file: Any, out: Host, offset: int) -> Host:
    file.seek(offset)
    if file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:
        raise OSError(f"the scratch file {file.name} is cut short")
    return out


def _cut(slices: list[Slice], size: int) -> Iterator[list[Slice]]:
    piece: list[Slice] = []
    room = size
    for name, start, stop in slices:
        while start < stop:
            taken = min(room, stop - start)
            piece.append((name, start, start + taken))
            start, room = start + taken, room - taken
            if room == 0:
                yield piece
                piece, room = [], size
    if piece:
        yield piece
