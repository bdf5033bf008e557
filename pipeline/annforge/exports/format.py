"""What an export format provides. Its tasks stream from the stored index."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..settings import Settings
from ..stages.exact import Rows, stored_vectors
from ..storage.blocks import Blocks
from ..storage.export_folder import Staging
from ..storage.files import Location
from ..storage.ids import Ids
from ..storage.index import Manifest, StoredIndex
from ..storage.results import npy_header
from ..storage.scratch import Scratch
from .parts import Contents, write_stages
from .parts import Part as Part

PART_BYTES = 2**26
Options = TypeVar("Options", bound=Settings)
Files: TypeAlias = dict[str, Contents | list[Part]]  # a small file needs no parts


@dataclass(frozen=True)
class Export:
    """What every task of an export is given."""

    index: StoredIndex
    staging: Staging

    @property
    def folder(self) -> Location:
        return self.staging.files

    @property
    def scratch(self) -> Scratch:
        return self.staging.workspace.scratch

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

    def write_stages(self, name: str, files: Files, peak: int) -> Plan:
        parts = {file: [Part(0, own)] if callable(own) else own for file, own in files.items()}
        cut = {file: own for file, own in parts.items() if self.writes_in_parts(own)}
        whole = {file: own for file, own in parts.items() if file not in cut}
        if "ids.npy" in files:
            peak = max(peak, 4 * self.manifest.block_rows * self.ids.shown_dtype.itemsize)
        return write_stages(name, self.staging, whole, cut, peak)


def _ids(ids: Ids, start: int, stop: int) -> Host:
    return ids.shown(ids.read(start, stop))


def _each_block(
    contents: Callable[[int, int], bytes | Host], blocks: Blocks, start: int, stop: int
) -> Iterable[bytes | Host]:
    return (contents(*blocks[block]) for block in blocks.within(start, stop))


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
    def how_to_open(self, folder: Location, manifest: Manifest) -> str:
        """Python that opens the export in its engine and searches it."""
