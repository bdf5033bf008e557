"""What an export format provides. Its tasks stream from the stored index."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..settings import Settings
from ..storage.blocks import Blocks
from ..storage.export_folder import Staging
from ..storage.files import Location, can_write_at_offsets
from ..storage.ids import Ids
from ..storage.index import Manifest, StoredIndex
from ..storage.results import npy_header
from ..storage.scratch import Scratch
from .parts import Contents, write_stages
from .parts import Part as Part

PART_BYTES = 2**26
Options = TypeVar("Options", bound=Settings)
RowContents: TypeAlias = Callable[[int, int], bytes | Host]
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

    def spans(self, row_bytes: int) -> Blocks:
        """The rows of each part."""
        return self.manifest.blocks.spans(PART_BYTES // max(row_bytes, 1))

    def row_parts(self, row_bytes: int, contents: RowContents) -> list[Part]:
        """`contents(start, stop)` for every block."""
        return self.uneven_parts(self.manifest.rows * row_bytes, contents, None)

    def uneven_parts(
        self, total_bytes: int, contents: RowContents, size_of: Callable[[int, int], int] | None
    ) -> list[Part]:
        """The same, where rows differ in length. A task calls `size_of(start, stop)` for a span."""
        blocks, rows = self.manifest.blocks, self.manifest.rows
        return [
            Part(
                total_bytes * stop // rows - total_bytes * start // rows,
                partial(_each_block, contents, blocks, start, stop),
                partial(size_of, start, stop) if size_of else None,
            )
            for start, stop in self.spans(total_bytes // rows)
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

    def write_stages(self, name: str, files: Files, peak: int) -> Plan:
        """Many tasks write a large file, each at its own offset, where the storage allows."""
        parts = {file: [Part(0, each)] if callable(each) else each for file, each in files.items()}
        large = [file for file, each in parts.items() if sum(p.size for p in each) > PART_BYTES]
        cut = {file: parts[file] for file in large if can_write_at_offsets(self.folder)}
        whole = {file: each for file, each in parts.items() if file not in cut}
        if "ids.npy" in files:
            peak = max(peak, 4 * self.manifest.block_rows * self.ids.shown_dtype.itemsize)
        return write_stages(name, self.staging, whole, cut, peak)


def _ids(ids: Ids, start: int, stop: int) -> Host:
    return ids.shown(ids.read(start, stop))


def _each_block(
    contents: RowContents, blocks: Blocks, start: int, stop: int
) -> Iterable[bytes | Host]:
    return (contents(*blocks[block]) for block in blocks.within(start, stop))


class NoOptions(Settings):
    pass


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

    def snippet(self, folder: Location, manifest: Manifest) -> str:
        """The same, and then the lines that turn the results into the user's own ids."""
        code, own_ids = self.how_to_open(folder, manifest), folder / "ids.npy"
        if not own_ids.is_file():
            return code
        no_result = "" if manifest.ids == "text" else -1  # as in our own results
        return (
            f"{code}\n"
            "import numpy\n"
            f"own_ids = numpy.load({str(own_ids)!r}, mmap_mode='r')\n"
            f"ids = numpy.where(ids == -1, {no_result!r}, own_ids[ids])"
            f"  # {no_result!r} is no result"
        )
