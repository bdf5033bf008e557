"""What an export format provides. Its tasks stream from the stored index."""

from __future__ import annotations

import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, Generic, NamedTuple, TypeAlias, TypeVar

import google_crc32c
import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..settings import Settings
from ..stages.exact import Rows, stored_vectors
from ..storage.blocks import Blocks
from ..storage.files import Place, replacing
from ..storage.ids import Ids
from ..storage.index import Manifest, StoredIndex
from ..storage.results import npy_header
from ..storage.scratch import Scratch

PART_BYTES = 2**26
Options = TypeVar("Options", bound=Settings)
Written: TypeAlias = tuple[str, int, int]  # a file's name, and the size and checksum of a stretch
Contents: TypeAlias = Callable[[], Iterable[bytes | Host]]


class Part(NamedTuple):
    """A stretch of a file."""

    size: int
    contents: Contents
    counted: Callable[[], int] | None = None  # the size, where until an earlier stage it is a guess

    @classmethod
    def of(cls, *pieces: bytes) -> Part:
        return cls(sum(map(len, pieces)), partial(iter, pieces))


Files: TypeAlias = dict[str, Contents | list[Part]]  # a small file needs no parts


@dataclass(frozen=True)
class Export:
    """What every task of an export is given."""

    index: StoredIndex
    folder: Place
    scratch: Scratch

    @property
    def manifest(self) -> Manifest:
        return self.index.manifest

    @property
    def vectors(self) -> Rows:
        return stored_vectors(self.index)

    def spans(self, row_bytes: int) -> Blocks:
        """The rows of each part."""
        return self.manifest.blocks.spans(PART_BYTES // max(row_bytes, 1))

    def row_parts(
        self,
        row_bytes: int,
        contents: Callable[[int, int], bytes | Host],
        more_before: Callable[[Host], Host] = np.zeros_like,
    ) -> list[Part]:
        """`contents(start, stop)` for every block. `more_before(rows)` counts any other bytes."""
        blocks, spans = self.manifest.blocks, self.spans(row_bytes)
        edges = np.minimum(np.arange(len(spans) + 1) * spans.size, blocks.rows)
        sizes = np.diff(edges * row_bytes + more_before(edges)).tolist()
        return [
            Part(size, partial(_each_block, contents, blocks, *span))
            for size, span in zip(sizes, spans, strict=True)
        ]

    def npy_parts(
        self, shape: tuple[int, ...], dtype: str, contents: Callable[[int, int], Host]
    ) -> list[Part]:
        row_bytes = math.prod(shape) // self.manifest.rows * np.dtype(dtype).itemsize
        return [Part.of(npy_header(shape, dtype)), *self.row_parts(row_bytes, contents)]

    @property
    def ids(self) -> Ids:
        return Ids(self.index)

    def id_file(self, only_text: bool = False) -> Files:
        """For an engine that knows rows only by position, or has a place for integers alone."""
        ids, shape = self.ids, (self.manifest.rows,)
        if ids.are_row_numbers or (only_text and not ids.are_text):
            return {}
        return {"ids.npy": self.npy_parts(shape, ids.shown_dtype.str, partial(_ids, ids))}

    def writes_in_parts(self, parts: list[Part]) -> bool:
        """Many tasks write a large file, each at its own offset, where the storage allows."""
        return isinstance(self.folder, Path) and sum(part.size for part in parts) > PART_BYTES

    def files_stage(self, name: str, files: Files, peak: int) -> Stage:
        whole: list[Callable[[], Written]] = []
        cut: dict[Path, list[Part]] = {}
        total = 0
        for file, parts in files.items():
            path, size = self.folder / file, 0 if callable(parts) else sum(p.size for p in parts)
            if callable(parts):
                whole.append(partial(_write, path, parts, size))
            elif isinstance(path, Path) and self.writes_in_parts(parts):
                cut[path] = parts
            else:
                whole.append(partial(_write, path, partial(_joined, parts), size))
            total += size
        if "ids.npy" in files:
            peak = max(peak, 4 * self.manifest.block_rows * self.ids.shown_dtype.itemsize)
        writes = cache(lambda: [*(w for each in cut.items() for w in _placed(*each)), *whole])
        return Stage.on_host(
            name,
            operator.call,
            len(whole) + sum(map(len, cut.values())),
            peak,
            summarize=_checksums,
            scratch_bytes=total,
            inputs=lambda number: writes()[number],
        )


def _placed(path: Path, parts: list[Part]) -> Iterator[Callable[[], Written]]:
    offset = 0
    for part in parts:
        size = part.counted() if part.counted else part.size
        yield partial(_write_part, path, offset, size, part.contents)
        offset += size


def _joined(parts: Sequence[Part]) -> Iterable[bytes | Host]:
    return (piece for part in parts for piece in part.contents())


def _checksums(written: list[Written]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, *stretch in written:
        found.setdefault(name, []).append(stretch)
    return {"checksums": found}


def _ids(ids: Ids, start: int, stop: int) -> Host:
    return ids.shown(ids.read(start, stop))


def _each_block(
    contents: Callable[[int, int], bytes | Host], blocks: Blocks, start: int, stop: int
) -> Iterable[bytes | Host]:
    return (contents(*blocks[block]) for block in blocks.within(start, stop))


def _write_part(path: Path, offset: int, size: int, contents: Contents) -> Written:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.seek(offset)
        written, checksum = _pour(contents, file)
    assert written == size
    return path.name, size, checksum


def _write(path: Place, contents: Contents, most: int) -> Written:
    with replacing(path, most) as file:
        return path.name, *_pour(contents, file)


def _pour(contents: Contents, file: BinaryIO) -> tuple[int, int]:
    size = checksum = 0
    for piece in contents():
        data = (
            np.frombuffer(piece, np.uint8)
            if isinstance(piece, bytes)
            else piece.ravel().view(np.uint8)
        )
        size, checksum = size + file.write(data.data), google_crc32c.extend(checksum, data)
    return size, checksum


class Format(ABC, Generic[Options]):
    name: str
    kinds: tuple[str, ...]
    options: type[Options]
    most_rows: int

    def check(self, manifest: Manifest, options: Options) -> None:
        """Refuse what the format cannot hold. This runs before the index is built."""
        if manifest.kind not in self.kinds:
            wanted = " or ".join(self.kinds)
            raise InputError(f"a {manifest.kind} index cannot become {self.name}; build {wanted}")
        if manifest.rows > self.most_rows:
            raise InputError(
                f"{self.name} holds at most {self.most_rows:,} rows, not {manifest.rows:,}; "
                "split the source over several indexes"
            )

    @abstractmethod
    def plan(self, export: Export, options: Options) -> Plan: ...

    @abstractmethod
    def how_to_open(self, folder: Place, manifest: Manifest) -> str:
        """Python that opens the export in its engine and searches it."""
