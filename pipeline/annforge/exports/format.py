"""What an export format provides. Its tasks stream from the stored index."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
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
Contents: TypeAlias = Callable[[], Iterable[bytes | Host]]


class Part(NamedTuple):
    """A stretch of a file."""

    size: int
    contents: Contents

    @classmethod
    def of(cls, *pieces: bytes) -> Part:
        return cls(sum(map(len, pieces)), partial(iter, pieces))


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

    def row_parts(
        self,
        row_bytes: int,
        contents: Callable[[int, int], bytes | Host],
        more_before: Callable[[Host], Host] = np.zeros_like,
    ) -> list[Part]:
        """`contents(start, stop)` for every block. `more_before(rows)` counts any other bytes."""
        blocks = self.manifest.blocks
        spans = blocks.spans(PART_BYTES // row_bytes)
        edges = np.minimum(np.arange(len(spans) + 1) * spans.size, blocks.rows)
        sizes = np.diff(edges * row_bytes + more_before(edges)).tolist()
        return [
            Part(size, partial(_each_block, contents, blocks, *span))
            for size, span in zip(sizes, spans, strict=True)
        ]

    @property
    def ids(self) -> Ids:
        return Ids(self.index)

    def id_file(self) -> dict[str, Contents]:
        """For an engine that knows rows only by position."""
        return {} if self.ids.are_row_numbers else {"ids.npy": partial(_ids, self.ids)}

    def text_id_stages(self) -> Plan:
        """For an engine that has a place for integers alone."""
        row_bytes = self.ids.shown_dtype.itemsize
        return (
            [self.files_stage("write ids", self.id_file(), row_bytes)] if self.ids.are_text else []
        )

    def files_stage(self, name: str, files: Mapping[str, Contents], row_bytes: int) -> Stage:
        write = partial(
            _write, self.folder, list(files.items()), 2 * self.manifest.rows * row_bytes
        )
        peak = 4 * self.manifest.block_rows * row_bytes
        return Stage(name, write, len(files), peak, "", _checksums, on_device=False)

    def parts_stage(self, name: str, file: str, parts: Sequence[Part], peak: int) -> Stage:
        """One file. Many tasks write it, each at its own offset, where the storage allows."""
        offsets = [0, *accumulate(part.size for part in parts)]
        shared: dict[str, Any] = {"on_device": False, "scratch_bytes": offsets[-1]}
        if not isinstance(self.folder, Path):
            write = partial(_write, self.folder, [(file, partial(_joined, parts))], offsets[-1])
            return Stage(name, write, 1, peak, "", _checksums, **shared)
        shared["inputs"] = lambda number: (offsets[number], parts[number])
        return Stage(
            name,
            partial(_write_part, self.folder / file),
            len(parts),
            peak,
            "",
            _checksums,
            **shared,
        )


def _joined(parts: Sequence[Part]) -> Iterable[bytes | Host]:
    return (piece for part in parts for piece in part.contents())


def _checksums(written: list[tuple[str, int, int]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, *stretch in written:
        found.setdefault(name, []).append(stretch)
    return {"checksums": found}


def _ids(ids: Ids) -> Iterable[bytes | Host]:
    yield npy_header((ids.index.manifest.rows,), ids.shown_dtype.str)
    yield from map(ids.shown, ids.stream())


def _each_block(
    contents: Callable[[int, int], bytes | Host], blocks: Blocks, start: int, stop: int
) -> Iterable[bytes | Host]:
    return (contents(*blocks[block]) for block in blocks.within(start, stop))


def _write_part(path: Path, placed: tuple[int, Part]) -> tuple[str, int, int]:
    offset, part = placed
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.seek(offset)
        size, checksum = _pour(part.contents, file)
    assert size == part.size
    return path.name, size, checksum


def _write(
    folder: Place, files: list[tuple[str, Contents]], most: int, number: int
) -> tuple[str, int, int]:
    name, contents = files[number]
    with replacing(folder / name, most) as file:
        return name, *_pour(contents, file)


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
