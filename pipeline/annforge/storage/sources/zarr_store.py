"""Zarr's view of object storage, which retries and fails as any other read of it does."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncGenerator
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.storage import ObjectStore

from ..remote import Remote


class RemoteStore(ObjectStore[Any]):
    """A whole bucket, for reading. If `strict`, a missing chunk raises, and is not filled in."""

    def __init__(self, location: Remote, strict: bool = False) -> None:
        super().__init__(location.store, read_only=True)
        self._bucket, self._strict = Remote(location.bucket, ""), strict

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        try:
            found = await asyncio.to_thread(_read, self._bucket / key, byte_range)
        except FileNotFoundError:
            if self._strict:
                raise
            return None
        return prototype.buffer.from_bytes(found)

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self._bucket / key).is_file)

    async def list_dir(self, prefix: str) -> AsyncGenerator[str, None]:
        for entry in await asyncio.to_thread((self._bucket / prefix).iterdir):
            yield entry.name


def _read(location: Remote, wanted: ByteRequest | None) -> bytes:
    if wanted is None:
        return location.read_bytes()
    with location.open("rb") as file:
        if isinstance(wanted, RangeByteRequest):
            return file.read(wanted.end - file.seek(wanted.start))
        size = file.seek(0, os.SEEK_END)
        start = wanted.offset if isinstance(wanted, OffsetByteRequest) else size - wanted.suffix
        return file.read(max(0, size - file.seek(max(0, start))))
