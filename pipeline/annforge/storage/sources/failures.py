"""Tells a file that cannot be parsed from storage that cannot be read."""

from __future__ import annotations

import errno
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import InputError, UnreachableError
from ..files import Location

# A parser's OSError has no number, or is that of a seek to where a broken header points.
_NOT_STORAGE = (None, 0, errno.EINVAL)
_HDF5_ERRNO = re.compile(r"errno = (\d+), error message")  # in an exception of any type


def _is_storage_failure(error: BaseException) -> bool:
    numbered = isinstance(error, OSError) and error.errno not in _NOT_STORAGE
    return numbered or isinstance(error, UnreachableError)


@contextmanager
def parsing(problem: str, remedy: str) -> Iterator[None]:
    """Each parser and codec has exceptions of its own. All of them become an InputError."""
    try:
        yield
    except Exception as error:
        while isinstance(error, ExceptionGroup):  # of concurrent reads
            error = error.exceptions[0]
        if isinstance(error, InputError | MemoryError) or _is_storage_failure(error):
            raise error
        if (number := _HDF5_ERRNO.search(str(error))) and int(number[1]) not in _NOT_STORAGE:
            raise OSError(int(number[1]), str(error)) from None
        raise InputError(f"{problem} ({error}); {remedy}") from None


@contextmanager
def reading(path: Location, kind: str) -> Iterator[Any]:
    """A file for a parser, which may swallow a failure of the storage or give it another name."""
    with path.open("rb") as opened, parsing(f"{path} is not a whole {kind} file", "restore it"):
        file = _Watched(opened)
        try:
            yield file
        finally:
            # The file must not keep a traceback: HDF5 would never let go of it, and crash at exit.
            failure, file.failure = file.failure, None
            if failure:
                raise failure


class _Watched(io.BufferedIOBase):
    failure: OSError | None = None

    def __init__(self, file: Any) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        return self._call("read", size)

    def readinto(self, buffer: Any) -> int:
        return self._call("readinto", buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call("seek", offset, whence)

    def tell(self) -> int:
        return self._call("tell")

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._file, method)(*arguments)
        except OSError as error:
            if _is_storage_failure(error):
                self.failure = error
            raise
