"""The hand-over between stages: files of named arrays, readable by ranges of rows.

A file is a line of JSON, the arrays' bytes, and a table. The table has the running checksum at the
end of the line and of every page after it, so that any range of pages can be checked alone.
"""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, BinaryIO

import numpy as np

from ..errors import DamagedScratchError
from ..kernels.arrays import Host, ceil_div
from .checksums import bytes_of, checksum, is_sealed, sealed
from .costs import Cost, reads, writes
from .files import Location, can_rename, read_into, replacing, write_file
from .receipts import Extent, note_written
from .requests import finish_writes, read_ahead, write_behind

Arrays = dict[str, Host]
Slice = tuple[str, int, int]  # a file, and a range of its rows
_PAGE = 2**16
_FIRST_READ = 2**14  # it holds the line, and all of a small file
_ONE_REQUEST = 2**23  # in object storage, a file of up to this size goes up or down whole


def saving(nbytes: float, files: float = 1) -> Cost:
    """Of some files in scratch, with `nbytes` between them. A large one goes up in parts."""
    parts = math.ceil(nbytes / files / _ONE_REQUEST)
    return writes(nbytes, files * (parts + 2 if parts > 1 else 1))


def loading(nbytes: float, files: float = 1) -> Cost:
    """Of `load`, which needs the table and the rest of a large file after its start."""
    return reads(nbytes, files * (3 if nbytes / files > _ONE_REQUEST else 1))


def unnumbered(file: Location) -> Location:
    """The name that the files of a stage's tasks share: `sums` for `sums-7`."""
    return file.with_name(re.sub(r"(?<=.)(-\d+)+$", "", file.name))


@dataclass(frozen=True)
class Scratch:
    folder: Location

    def save(self, name: str, /, **arrays: Any) -> None:
        values = {key: np.asarray(value, order="C") for key, value in arrays.items()}
        layout = {key: (value.dtype, value.shape) for key, value in values.items()}
        self.save_stream(name, layout, values.values())

    def save_joined(self, name: str, batches: Sequence[Arrays]) -> None:
        """Saves some batches laid end to end, without a copy."""
        layout = {
            key: (first.dtype, (sum(len(batch[key]) for batch in batches), *first.shape[1:]))
            for key, first in batches[0].items()
        }
        self.save_stream(name, layout, (batch[key] for key in layout for batch in batches))

    def save_stream(self, name: str, layout: dict[str, Any], values: Iterable[Host]) -> None:
        """`layout` has each array's dtype and shape, and `values` has all their values in turn."""
        contents, offset = {}, 0
        for key, (dtype, shape) in layout.items():
            contents[key] = dtype.str, shape, offset
            offset += dtype.itemsize * math.prod(shape)
        line = json.dumps(sealed({"name": name, "size": offset, "arrays": contents})) + "\n"
        table, at = [checksum(line.encode())], 0
        with _writing(self.folder / name, offset) as file:
            file.write(line.encode())
            for data in map(bytes_of, values):
                file.write(data.data)
                for start in range(-(at % _PAGE), len(data), _PAGE):
                    before = table.pop() if start < 0 else table[-1]
                    table.append(checksum(data[max(start, 0) : start + _PAGE], before))
                at += len(data)
            file.write(ending := np.array(table, "<u4").tobytes())
        assert at == offset
        whole = Extent(0, len(line) + at + len(ending), checksum(ending, table[-1]))
        note_written(self.folder / name, whole, output=False)

    def load(self, name: str, *keys: str) -> Arrays:
        """The named arrays of a file, or all of them."""
        file = _File(self.folder, name, whole=not keys)
        return {
            key: file.fill(np.empty(shape, dtype), offset)
            for key, (dtype, shape, offset) in file.arrays.items()
            if key in keys or not keys
        }

    def load_each(self, names: Iterable[str], bytes_each: int) -> Iterator[Arrays]:
        """Whole files, in order. In object storage they are read ahead."""
        return read_ahead(self.load, names, self.folder, 2 * bytes_each)

    def load_joined(self, name: str, numbers: Iterable[int], axis: int = 0) -> Arrays:
        """The arrays of the files `NAME-NUMBER`, laid end to end. It holds them twice meanwhile."""
        files = list(self.load_each((f"{name}-{number}" for number in numbers), 0))
        return {key: np.concatenate([each[key] for each in files], axis) for key in files[0]}

    def gather(self, slices: list[Slice], *keys: str) -> Arrays:
        """Some ranges of rows, laid end to end: of the named arrays, or of all."""
        out: Arrays = {}
        total, at = sum(stop - start for _, start, stop in slices), 0
        for name, start, stop in slices:
            file = _File(self.folder, name)
            for key, (dtype, shape, offset) in file.arrays.items():
                if key in keys or not keys:
                    if key not in out:
                        out[key] = np.empty((total, *shape[1:]), dtype)
                    rows = out[key][at : at + stop - start]
                    file.fill(rows, offset + start * rows[:1].nbytes)
            at += stop - start
        return out


@contextmanager
def _writing(file: Location, size: int) -> Iterator[BinaryIO]:
    """In object storage, a small file goes up behind the task's work."""
    if can_rename(file) or size > _ONE_REQUEST:
        with replacing(file, size, sync="never") as opened:
            yield opened
    else:
        yield (buffer := io.BytesIO())
        write_behind(partial(write_file, file, buffer.getvalue()), file, 3 * size)


class _File:
    def __init__(self, folder: Location, name: str, whole: bool = False) -> None:
        size = _FIRST_READ + _ONE_REQUEST * (whole and not can_rename(folder))
        self._location, first = folder / name, np.empty(size, np.uint8)
        finish_writes(self._location)
        with self._checking():
            self._first = first[: read_into(self._location, 0, first)]
            line = self._first.tobytes().partition(b"\n")[0]
            if not is_sealed(header := json.loads(line)) or header["name"] != name:
                raise ValueError
        self.arrays: dict[str, tuple[str, list[int], int]] = header["arrays"]
        self._start, self._size = len(line) + 1, header["size"]

    def fill(self, out: Host, offset: int) -> Host:
        """Reads into `out`. The rest of its first and last page is read too, to check them."""
        if out.nbytes:
            first, stop = offset // _PAGE, ceil_div(offset + out.nbytes, _PAGE)
            after = min(stop * _PAGE, self._size) - offset - out.nbytes
            pages = np.empty(offset % _PAGE, np.uint8), bytes_of(out), np.empty(after, np.uint8)
            with self._checking():
                self._read(first * _PAGE, *pages)
                running = int(self._table[first])
                for data in pages:
                    running = checksum(data, running)
                if running != self._table[stop]:
                    raise ValueError
        return out

    @cached_property
    def _table(self) -> Host:
        table = np.empty(1 + ceil_div(self._size, _PAGE), "<u4")
        self._read(self._size, bytes_of(table))
        return table

    def _read(self, offset: int, *buffers: Host) -> None:
        """It asks only for what the first read did not get."""
        at, left = self._start + offset, list[Host]()
        for buffer in buffers:
            known = self._first[at : at + len(buffer)]
            buffer[: len(known)], at = known, at + len(known)
            left += [buffer[len(known) :]] * (len(known) < len(buffer))
        if left and read_into(self._location, at, *left) != sum(map(len, left)):
            raise ValueError

    @contextmanager
    def _checking(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, ValueError):
            raise DamagedScratchError.of(self._location) from None
