"""One Zarr 3 array of an index: uncompressed chunks of whole rows, each ending in a CRC-32C.

Vectors barely compress. With no codec to run, a chunk is read straight into its place.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass

import google_crc32c
import numpy as np

from ..errors import DamagedIndexError
from ..kernels.arrays import Host
from .blocks import Blocks
from .files import Place, replacing, write_file


def _checksum(chunk: Host) -> bytes:
    return int(google_crc32c.value(chunk.reshape(-1).view(np.uint8))).to_bytes(4, "little")


@dataclass(frozen=True)
class Piece:
    folder: Place
    shape: tuple[int, ...]
    dtype: str
    chunk_rows: int

    @classmethod
    def open(cls, folder: Place) -> Piece:
        described = json.loads((folder / "zarr.json").read_bytes())
        chunk_rows = described["chunk_grid"]["configuration"]["chunk_shape"][0]
        return cls(folder, tuple(described["shape"]), described["data_type"], chunk_rows)

    @property
    def chunks(self) -> Blocks:
        return Blocks(self.shape[0], self.chunk_rows)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def description(self) -> bytes:
        grid = {"chunk_shape": [self.chunk_rows, *self.shape[1:]]}
        described = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
        }
        return json.dumps(described, indent=2).encode()

    def create(self) -> None:
        self.folder.mkdir(exist_ok=True)
        write_file(self.folder / "zarr.json", self.description)

    def write(self, start: int, rows: Host) -> None:
        """Whole chunks only."""
        for number in self.chunks.within(start, start + len(rows)):
            first, stop = self.chunks[number]
            assert start <= first and stop <= start + len(rows)
            chunk = np.ascontiguousarray(rows[first - start : stop - start], self.dtype)
            if missing := self.chunk_rows - len(chunk):
                chunk = np.concatenate([chunk, np.zeros((missing, *self.shape[1:]), self.dtype)])
            with replacing(self.file(number)) as file:
                file.writelines([chunk.data, _checksum(chunk)])

    def read_into(self, out: Host, start: int) -> Host:
        for number in self.chunks.within(start, start + len(out)):
            first = number * self.chunk_rows - start
            wanted = out[max(first, 0) : first + self.chunk_rows]
            if len(wanted) == self.chunk_rows:
                self._read_chunk(number, wanted)
            else:
                chunk = np.empty((self.chunk_rows, *self.shape[1:]), self.dtype)
                wanted[:] = self._read_chunk(number, chunk)[max(-first, 0) :][: len(wanted)]
        return out

    def file(self, number: int) -> Place:
        return self.folder / f"c.{number}{'.0' * (len(self.shape) - 1)}"

    def _read_chunk(self, number: int, out: Host) -> Host:
        try:
            with self.file(number).open("rb") as file:
                file.readinto(out.reshape(-1).view(np.uint8).data)
                if file.read(5) == _checksum(out):
                    return out
            problem = "fails its checksum"
        except FileNotFoundError:
            if not self.folder.exists():
                raise DamagedIndexError(
                    f"{self.folder} is gone; if the index has changed meanwhile, open it again"
                ) from None
            problem = "is missing"
        raise DamagedIndexError(
            f"the index is damaged: {self.file(number)} {problem}; restore it, or build it again"
        )
