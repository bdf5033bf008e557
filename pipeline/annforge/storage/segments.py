"""One Zarr 3 array of an index: uncompressed chunks of whole rows, each ending in a CRC-32C.

Vectors barely compress. With no codec to run, a chunk is read straight into its place.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass

import numpy as np

from ..errors import DamagedIndexError
from ..kernels.arrays import Host
from .blocks import Blocks
from .checksums import bytes_of, checksum, from_hex
from .files import Location, read_into, write_soon
from .receipts import Extent, note_written
from .requests import concurrently

REPAIR = "restore it, or build it again with --overwrite"
_ENDING = 4  # bytes of a chunk's own checksum


@dataclass(frozen=True)
class Segment:
    folder: Location
    shape: tuple[int, ...]
    dtype: str
    chunk_rows: int
    checksums: str | None = None  # of each chunk, as the manifest has them. Format 1 has none.

    @classmethod
    def open(cls, folder: Location) -> Segment:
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
    def file_bytes(self) -> int:
        """The size of each chunk's file."""
        return self.nbytes // self.shape[0] * self.chunk_rows + _ENDING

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
        write_soon(file := self.folder / "zarr.json", text := self.description)
        note_written(file, Extent(0, len(text), checksum(text)))

    def write(self, start: int, rows: Host) -> None:
        """The rows must cover whole chunks."""
        for number in self.chunks.within(start, start + len(rows)):
            first, stop = self.chunks[number]
            assert start <= first and stop <= start + len(rows)
            chunk = np.ascontiguousarray(rows[first - start : stop - start], self.dtype)
            if missing := self.chunk_rows - len(chunk):
                chunk = np.concatenate([chunk, np.zeros((missing, *self.shape[1:]), self.dtype)])
            ending = (crc := checksum(chunk)).to_bytes(_ENDING, "little")
            write_soon(self.file(number), chunk.data, ending)
            # The CRC gets its own extent, since all bytes that end in their CRC have the same CRC.
            extents = Extent(0, chunk.nbytes, crc), Extent(chunk.nbytes, _ENDING, checksum(ending))
            note_written(self.file(number), *extents)

    def read_into(self, out: Host, start: int) -> Host:
        def read(number: int) -> None:
            first = number * self.chunk_rows - start
            wanted = out[max(first, 0) : first + self.chunk_rows]
            if len(wanted) == self.chunk_rows:
                self._read_chunk(number, wanted)
            else:
                chunk = np.empty((self.chunk_rows, *self.shape[1:]), self.dtype)
                wanted[:] = self._read_chunk(number, chunk)[max(-first, 0) :][: len(wanted)]

        concurrently(read, self.chunks.within(start, start + len(out)), self.folder)
        return out

    def file(self, number: int) -> Location:
        return self.folder / f"c.{number}{'.0' * (len(self.shape) - 1)}"

    def _read_chunk(self, number: int, out: Host) -> Host:
        file, ending = self.file(number), bytearray(_ENDING + 1)
        try:
            size = read_into(file, 0, bytes_of(out), ending)
        except FileNotFoundError:
            if not self.folder.exists():
                raise DamagedIndexError(
                    f"{self.folder} is gone; if the index has been replaced meanwhile, open it "
                    f"again, and otherwise {REPAIR}"
                ) from None
            raise DamagedIndexError(f"the index is damaged: {file} is missing; {REPAIR}") from None
        found = checksum(out)
        listed = (
            from_hex(self.checksums[8 * number : 8 * number + 8]) if self.checksums else [found]
        )
        if size != self.file_bytes or not int.from_bytes(ending, "little") == found == listed[0]:
            raise DamagedIndexError(f"the index is damaged: {file} fails its checksum; {REPAIR}")
        return out
