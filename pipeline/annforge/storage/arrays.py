"""The arrays of a stored index: plain Zarr 3, a checksum on every chunk, a chunk per block."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from ..errors import DamagedIndexError
from ..kernels.arrays import Host
from .chunks import missing_chunk


@dataclass(frozen=True)
class Blocks:
    """Rows cut into runs of `size`. One task writes a block, so every chunk has one writer."""

    rows: int
    size: int

    @classmethod
    def even(cls, rows: int, most: int) -> Blocks:
        return cls(rows, -(-rows // -(-rows // most)))

    def __len__(self) -> int:
        return -(-self.rows // self.size)

    def __getitem__(self, block: int) -> tuple[int, int]:
        return block * self.size, min((block + 1) * self.size, self.rows)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return (self[block] for block in range(len(self)))

    def spans(self, most: int) -> Blocks:
        """Longer runs of whole blocks, of at most `most` rows where a block is no longer."""
        return Blocks(self.rows, self.size * Blocks.even(len(self), max(1, most // self.size)).size)

    def within(self, start: int, stop: int) -> range:
        return range(start // self.size, -(-stop // self.size))


@dataclass(frozen=True)
class ArrayStore:
    folder: Path
    blocks: Blocks

    def create(self, name: str, width: int, dtype: Any) -> None:
        """An array with a row per vector."""
        self._create(name, (self.blocks.rows, width), self.blocks.size, dtype)

    def put(self, name: str, table: Host) -> None:
        """A small array, whole."""
        self._create(name, table.shape, min(len(table), 65_536), table.dtype)
        self.write(name, 0, table)

    def write(self, name: str, start: int, rows: Host) -> None:
        array = zarr.open_array(self.folder / name, mode="r+")
        array.with_config({"write_empty_chunks": True})[start : start + len(rows)] = rows

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Host:
        folder = self.folder / name
        try:
            array = zarr.open_array(folder, mode="r")
            stop = array.shape[0] if stop is None else stop
            missing = missing_chunk(array, folder, start, stop)
            if missing is None:
                return np.asarray(array[start:stop])
            problem = f"{missing} is missing"
        except (ValueError, TypeError, KeyError, FileNotFoundError) as error:
            problem = f"{folder} cannot be read from row {start} ({error})"
        if not self.folder.exists():
            raise DamagedIndexError(
                f"{self.folder} is gone; if the index was rebuilt meanwhile, open it again"
            )
        raise DamagedIndexError(f"the index is damaged: {problem}; restore it, or build it again")

    def __contains__(self, name: str) -> bool:
        return (self.folder / name).exists()

    def stream(self, name: str) -> Iterator[Host]:
        return (self.read(name, start, stop) for start, stop in self.blocks)

    def _create(self, name: str, shape: tuple[int, ...], height: int, dtype: Any) -> None:
        zarr.create_array(
            self.folder / name,
            shape=shape,
            chunks=(height, *shape[1:]),
            dtype=dtype,
            compressors=[Crc32cCodec()],  # vectors barely compress, and it would triple the time
            chunk_key_encoding={"name": "default", "separator": "."},
            zarr_format=3,
            overwrite=True,
        )


def concatenated(blocks: Iterator[Host], rows: int, most_bytes: int) -> Host:
    """Blocks as one array: in memory if it is small enough, else mapped from a temporary file."""
    first = next(blocks)
    shape, at = (rows, first.shape[1]), 0
    if first[0].nbytes * rows <= most_bytes:
        out = np.empty(shape, first.dtype)
    else:
        with tempfile.TemporaryFile() as file:
            out = np.memmap(file, first.dtype, "w+", shape=shape)
    for block in chain([first], blocks):
        out[at : at + len(block)], at = block, at + len(block)
    return out
