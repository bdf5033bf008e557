"""A location in object storage, with the few methods of `Path` that annforge uses.

Credentials come from each process's own environment, so they are never part of a location.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache
from itertools import compress
from typing import Any, BinaryIO, TypeAlias, TypeVar

from ..errors import InputError, UnreachableError
from .requests import concurrently, together
from .retries import OutageError, is_outage, patiently, timeout_seconds

SCHEMES = ("s3", "gs", "az")
_LEAST_PART, _MOST_PARTS = 2**23, 9000
_PAST_THE_END = re.compile(r"\b416 Range|range starting at")
Answer = TypeVar("Answer")
Tag: TypeAlias = dict[str, Any]  # names one version of an object


@cache
def _store(bucket: str, process: int, retry_seconds: float) -> Any:
    try:
        from obstore.store import from_url
    except ImportError:
        raise InputError(f"{bucket} needs obstore; install annforge with its extra cloud") from None
    endpoints = (value for name, value in os.environ.items() if "_ENDPOINT" in name)
    options = {
        "allow_http": any(each.startswith("http://") for each in endpoints),
        "timeout": "10m",
    }
    retries = {
        "max_retries": 10**6 if retry_seconds else 0,
        "retry_timeout": timedelta(seconds=retry_seconds),
        "backoff": {"max_backoff": timedelta(seconds=5)},
    }
    return from_url(bucket, client_options=options, retry_config=retries)


def _tag(described: dict[str, Any]) -> Tag:
    return {name: described[name] for name in ("e_tag", "version")}


@dataclass(frozen=True)
class Remote:
    bucket: str  # with its scheme
    key: str
    patient: bool = field(default=True, compare=False)  # False: each request is tried once

    @classmethod
    def parse(cls, url: str) -> Remote:
        scheme, _, rest = url.partition("://")
        if scheme not in SCHEMES:
            raise InputError(
                f"{scheme}:// paths are not supported; use s3://, gs://, az:// or a folder"
            )
        bucket, *parts = rest.split("/")
        query = re.search(r"\?[\w-]*=", rest)  # any other ? is a wildcard
        if not re.fullmatch(r"[\w.-]+", bucket) or query or {".", ".."} & set(parts):
            raise InputError(
                f"give a location as {scheme}://BUCKET/KEY, and any credentials in the environment"
            )
        return cls(f"{scheme}://{bucket}", "/".join(filter(None, parts)))

    def __str__(self) -> str:
        return f"{self.bucket}/{self.key}"

    def __truediv__(self, name: str) -> Remote:
        return Remote(self.bucket, f"{self.key}/{name}".strip("/"))

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> Remote:
        return Remote(self.bucket, self.key.rpartition("/")[0])

    @property
    def store(self) -> Any:
        """An obstore store that retries by itself, for Zarr and for uploads in parts."""
        return _store(self.bucket, os.getpid(), timeout_seconds())

    @property
    def can_copy(self) -> bool:
        """Whether the store copies an object by itself. Azure answers before it has finished."""
        return not self.bucket.startswith("az:")

    def with_name(self, name: str) -> Remote:
        return self.parent / name

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """A folder is only a prefix of its objects' keys."""

    def head(self) -> dict[str, Any] | None:
        try:
            return self.ask(lambda store: store.head(self.key)) if self.key else None
        except FileNotFoundError:
            return None

    def is_file(self) -> bool:
        return self.head() is not None

    def is_dir(self) -> bool:
        return self.ask(lambda store: any(store.list(self.key, chunk_size=1)))

    def exists(self) -> bool:
        return any(together(self, self.is_file, self.is_dir))

    def iterdir(self) -> Iterator[Remote]:
        found = self.ask(lambda store: store.list_with_delimiter(self.key))
        # Some stores, such as SeaweedFS, go on listing a folder that has been emptied.
        folders = found["common_prefixes"]
        filled = concurrently(lambda key: Remote(self.bucket, key).is_dir(), folders, self)
        keys = {*compress(folders, filled), *(each["path"] for each in found["objects"])}
        return (Remote(self.bucket, key) for key in sorted(keys - {self.key}))

    def objects(self) -> list[dict[str, Any]]:
        """Everything under this prefix."""
        return self.ask(lambda store: store.list(self.key).collect())

    def read_bytes(self) -> bytes:
        return self.read_tagged()[0]

    def read_tagged(self) -> tuple[bytes, Tag]:
        def read(store: Any) -> tuple[bytes, Tag]:
            tag = _tag((found := store.get(self.key)).meta)
            return bytes(found.bytes()), tag

        return self.ask(read)

    def read_into(self, start: int, views: Sequence[memoryview]) -> tuple[int, int]:
        """How many bytes it got, and the object's size, or a bound on it if it got none."""

        def read(store: Any) -> tuple[int, int]:
            found = store.get(self.key, options={"range": (start, start + sum(map(len, views)))})
            size, left, got = found.meta["size"], list(views), 0
            for part in found.stream(2**22):
                data = memoryview(part)
                while len(data):
                    count = min(len(data), len(left[0]))
                    left[0][:count], data, got = data[:count], data[count:], got + count
                    left[:1] = [left[0][count:]] if count < len(left[0]) else []
            return got, size

        try:
            return self.ask(read)
        except UnreachableError as error:
            if _PAST_THE_END.search(str(error)):
                return 0, start
            raise

    def put(self, data: bytes) -> None:
        self.ask(lambda store: store.put(self.key, data, use_multipart=False))

    def put_if(self, data: bytes, tag: Tag | None) -> Tag | None:
        """Writes only over that version, or over nothing, and gives the new version if it did.

        No other writer may put these bytes.
        """

        def put(store: Any) -> Tag | None:
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            known = tag and {name: value for name, value in tag.items() if value is not None}
            try:
                return _tag(store.put(self.key, data, mode=known or "create"))
            except (AlreadyExistsError, PreconditionError):
                # An earlier try may have worked, and only its answer been lost.
                found = store.get(self.key)
                return _tag(found.meta) if bytes(found.bytes()) == data else None

        try:
            return self.ask(put)
        except FileNotFoundError:
            return None

    def open(self, mode: str) -> io.BufferedReader:
        assert mode == "rb"
        return io.BufferedReader(_Reader(self), 2**14)

    @contextmanager
    def writing(self, size: int) -> Iterator[BinaryIO]:
        """The object appears only if the block ends well. `size` may be a rough bound."""
        writer = _Writer(self, max(_LEAST_PART, size // _MOST_PARTS))
        yield writer  # type: ignore[misc]
        writer.finish()

    def copy_to(self, target: Remote) -> None:
        """Of an object of under 5 GB, which is the most that S3 copies in one request."""
        self.ask(lambda store: store.copy(self.key, target.key))

    def unlink(self, missing_ok: bool = True) -> None:
        self.remove([self.key])

    def remove(self, keys: list[str]) -> None:
        try:
            if keys:
                self.ask(lambda store: store.delete(keys))
        except FileNotFoundError:  # which S3 never says, but the others do, and then stop
            for key in keys if len(keys) > 1 else ():
                self.remove([key])

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Wraps any use of `store`, so that its failures are told apart from damage."""
        self.store  # noqa: B018  # which says so if obstore is missing
        from obstore.exceptions import BaseError

        try:
            yield
        except FileNotFoundError:
            raise FileNotFoundError(2, "no such object", str(self)) from None
        except UnreachableError:
            raise
        except (BaseError, OSError) as error:
            # A signed URL's query is a credential, and a server's reply may quote one.
            reason = re.sub(r"\?\S+|<.*", "", str(error).partition("\n")[0])
            kind = OutageError if is_outage(error) else UnreachableError
            raise kind(f"{self} cannot be reached: {reason}") from None

    def ask(self, request: Callable[[Any], Answer]) -> Answer:
        """Retries are made here, where they can be reported, and stopped by Ctrl-C."""

        def once() -> Answer:
            with self.asking():
                return request(_store(self.bucket, os.getpid(), 0))

        return patiently(once) if self.patient else once()


class _Reader(io.RawIOBase):
    def __init__(self, location: Remote) -> None:
        self._location = location
        self._at = 0
        self._size, self._is_size_known = 2**63, False  # until then it is a bound
        self.name = str(location)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence == os.SEEK_END:
            if not self._is_size_known:
                self._size = (self._location.head() or {"size": 0})["size"]
            self._at, self._is_size_known = self._size, True
        self._at = offset + self._at * (whence != os.SEEK_SET)
        return self._at

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        if self._at >= self._size or not len(out):
            return 0
        count, self._size = self._location.read_into(self._at, [out])
        self._at, self._is_size_known = self._at + count, count > 0
        return count


class _Writer(io.RawIOBase):
    """A small object goes up in one request, and a larger one in parts."""

    def __init__(self, location: Remote, part: int) -> None:
        self._location, self._part = location, part
        self._buffer, self._upload = bytearray(), None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = memoryview(data)
        for start in range(0, view.nbytes, _LEAST_PART):
            self._buffer += view.cast("B")[start : start + _LEAST_PART]
            if len(self._buffer) > _LEAST_PART:
                self._send()
        return view.nbytes

    def finish(self) -> None:
        if self._upload is None:
            self._location.put(bytes(self._buffer))
            return
        with self._location.asking():
            self._send().close()

    def _send(self) -> Any:
        with self._location.asking():
            from obstore import open_writer

            upload = self._upload or open_writer(
                self._location.store, self._location.key, buffer_size=self._part, max_concurrency=2
            )
            upload.write(bytes(self._buffer))
        self._buffer, self._upload = bytearray(), upload
        return upload
