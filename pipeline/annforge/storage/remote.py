"""A place in object storage, with the few methods of `Path` that annforge uses.

Credentials come from each process's own environment, so they are never part of a place.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, BinaryIO

from ..errors import InputError, UnreachableError

SCHEMES = ("s3", "gs", "az")
_RETRIES = {"max_retries": 8, "retry_timeout": timedelta(minutes=3)}
_LEAST_PART, _MOST_PARTS = 2**23, 9000
_LARGEST_COPY = 2**32  # S3 copies no more than 5 GB in one request


@cache
def _store(bucket: str, process: int) -> Any:
    try:
        from obstore.store import from_url
    except ImportError:
        raise InputError(f"{bucket} needs obstore; install annforge with its extra cloud") from None
    endpoints = (value for name, value in os.environ.items() if "_ENDPOINT" in name)
    options = {
        "allow_http": any(each.startswith("http://") for each in endpoints),
        "timeout": "10m",
    }
    return from_url(bucket, client_options=options, retry_config=_RETRIES)


@dataclass(frozen=True)
class Remote:
    bucket: str  # with its scheme
    key: str

    @classmethod
    def parse(cls, url: str) -> Remote:
        scheme, _, rest = url.partition("://")
        if scheme not in SCHEMES:
            raise InputError(
                f"{scheme}:// paths are not supported; use s3://, gs://, az:// or a folder"
            )
        bucket, *parts = rest.split("/")
        if not re.fullmatch(r"[\w.-]+", bucket) or "?" in rest or {".", ".."} & set(parts):
            raise InputError(
                f"give a place as {scheme}://BUCKET/KEY, and any credentials in the environment"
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
        return _store(self.bucket, os.getpid())

    def with_name(self, name: str) -> Remote:
        return self.parent / name

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """A folder is only a prefix of its objects' keys."""

    def head(self) -> dict[str, Any] | None:
        try:
            with self.asking():
                return self.store.head(self.key) if self.key else None
        except FileNotFoundError:
            return None

    def is_file(self) -> bool:
        return self.head() is not None

    def is_dir(self) -> bool:
        with self.asking():
            return next(iter(self.store.list(self.key, chunk_size=1)), None) is not None

    def exists(self) -> bool:
        return self.is_file() or self.is_dir()

    def iterdir(self) -> Iterator[Remote]:
        with self.asking():
            found = self.store.list_with_delimiter(self.key)
        keys = {*found["common_prefixes"], *(each["path"] for each in found["objects"])}
        return (Remote(self.bucket, key) for key in sorted(keys - {self.key}))

    def objects(self) -> list[dict[str, Any]]:
        """Everything under this prefix."""
        with self.asking():
            return self.store.list(self.key).collect()

    def read_bytes(self) -> bytes:
        return self.read_tagged()[0]

    def read_tagged(self) -> tuple[bytes, dict[str, Any]]:
        with self.asking():
            found = self.store.get(self.key)
            tag = {name: found.meta[name] for name in ("e_tag", "version")}
            return bytes(found.bytes()), tag

    def put_if(self, data: bytes, tag: dict[str, Any] | None) -> Any:
        """Only over that version, or over nothing. Returns the new tag, or None if it lost."""
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        known = tag and {name: value for name, value in tag.items() if value is not None}
        with self.asking():
            try:
                return self.store.put(self.key, data, mode=known or "create")
            except (AlreadyExistsError, PreconditionError, FileNotFoundError):
                return None

    def open(self, mode: str) -> io.BufferedReader:
        assert mode == "rb"
        return io.BufferedReader(_Reader(self), 2**14)

    @contextmanager
    def writing(self, size: int) -> Iterator[BinaryIO]:
        """The object appears only if the block ends well. `size` may be a rough bound."""
        from obstore import open_writer

        with self.asking():
            part = max(_LEAST_PART, size // _MOST_PARTS)
            upload = open_writer(self.store, self.key, buffer_size=part, max_concurrency=2)
        yield _Writer(self, upload)  # type: ignore[misc]
        with self.asking():
            upload.close()

    def copy_to(self, target: Remote, size: int) -> None:
        if size <= _LARGEST_COPY:
            with self.asking():
                self.store.copy(self.key, target.key)
            return
        with self.open("rb") as source, target.writing(size) as file:
            file.writelines(iter(lambda: source.read(2**25), b""))

    def unlink(self, missing_ok: bool = True) -> None:
        self.remove([self.key])

    def remove(self, keys: list[str]) -> None:
        with self.asking():
            if keys:
                self.store.delete(keys)

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Around any use of `store`, so that its failures are told apart from damage."""
        self.store  # noqa: B018  # which says so if obstore is missing
        from obstore.exceptions import BaseError

        try:
            yield
        except FileNotFoundError:
            raise FileNotFoundError(2, "no such object", str(self)) from None
        except (BaseError, OSError) as error:
            # A signed URL's query is a credential, and a server's reply may quote one.
            reason = re.sub(r"\?\S+|<.*", "", str(error).partition("\n")[0])
            raise UnreachableError(f"{self} cannot be reached: {reason}") from None


class _Reader(io.RawIOBase):
    def __init__(self, place: Remote) -> None:
        self._place = place
        self._at = 0
        self._size = 2**63
        self.name = str(place)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence == os.SEEK_END:
            self._at = self._size = (self._place.head() or {"size": 0})["size"]
        self._at = offset + self._at * (whence != os.SEEK_SET)
        return self._at

    def readinto(self, buffer: Any) -> int:
        out, start = memoryview(buffer).cast("B"), self._at
        if start >= self._size or not len(out):
            return 0
        with self._place.asking():
            found = self._place.store.get(
                self._place.key, options={"range": (start, start + len(out))}
            )
            self._size = found.meta["size"]
            for part in found.stream(2**22):
                out[self._at - start : self._at - start + len(part)] = memoryview(part)
                self._at += len(part)
        return self._at - start


class _Writer(io.RawIOBase):
    def __init__(self, place: Remote, upload: Any) -> None:
        self._place, self._upload = place, upload

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = memoryview(data)
        with self._place.asking():
            for start in range(0, view.nbytes, _LEAST_PART):
                self._upload.write(bytes(view.cast("B")[start : start + _LEAST_PART]))
        return view.nbytes
