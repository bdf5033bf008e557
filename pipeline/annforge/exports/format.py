"""What an export format provides. Its tasks stream from the stored index."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan, Stage
from ..settings import Settings
from ..stages.exact import Rows, stored_vectors
from ..storage.blocks import Blocks
from ..storage.files import replacing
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
    folder: Path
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

    def id_file(self) -> dict[str, Contents]:
        """For an engine that knows rows only by position."""
        return {"ids.npy": partial(_ids, self.index)} if self.manifest.ids else {}

    def files_stage(self, name: str, files: Mapping[str, Contents], row_bytes: int) -> Stage:
        write = partial(_write, self.folder, list(files.items()))
        peak = 4 * self.manifest.block_rows * row_bytes
        return Stage(name, write, len(files), peak, "", on_device=False)

    def parts_stage(self, name: str, file: str, parts: Sequence[Part], peak: int) -> Stage:
        """One file, whose parts are written by many tasks, each at its own offset."""
        offsets = [0, *accumulate(part.size for part in parts)]
        write = partial(_write_part, self.folder / file)
        return Stage(
            name,
            write,
            len(parts),
            peak,
            "",
            on_device=False,
            inputs=lambda n: (offsets[n], parts[n]),
        )


def _ids(index: StoredIndex) -> Iterable[bytes | Host]:
    yield npy_header((index.manifest.rows,), "<i8")
    yield from index.arrays.stream("ids")


def _each_block(
    contents: Callable[[int, int], bytes | Host], blocks: Blocks, start: int, stop: int
) -> Iterable[bytes | Host]:
    return (contents(*blocks[block]) for block in blocks.within(start, stop))


def _write_part(path: Path, placed: tuple[int, Part]) -> None:
    offset, part = placed
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.seek(offset)
        file.writelines(map(_as_bytes, part.contents()))
        assert file.tell() == offset + part.size


def _as_bytes(data: bytes | Host) -> bytes | memoryview:
    return data if isinstance(data, bytes) else np.ascontiguousarray(data).data


def _write(folder: Path, files: list[tuple[str, Contents]], number: int) -> None:
    name, contents = files[number]
    with replacing(folder / name) as file:
        file.writelines(map(_as_bytes, contents()))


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
    def how_to_open(self, folder: Path, manifest: Manifest) -> str:
        """Python that opens the export in its engine and searches it."""
