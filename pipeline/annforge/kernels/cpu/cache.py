"""Keeps compiled kernels on disk, in place of Numba's own cache.

That one trusts its files, so a damaged one stops or crashes every run, and it does not read a
folder that it cannot write. Here each signature has one file, which begins with its checksum.
This uses Numba's private names, which is why pyproject.toml bounds its version.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, serialize, sigutils

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache:
    """Reads from any of the folders, and writes to the first that allows it."""

    def __init__(self, function: Callable[..., Any], folders: Sequence[Path]) -> None:
        self._code, self._folders = function.__code__, folders
        self._source = _digest_of(self._code.co_filename)  # now: an upgrade may replace the file
        self.cache_path = str(folders[0])  # for the dispatcher's statistics

    def load_overload(self, signature: Any, context: Any) -> Any:
        """With no `context.refresh()`, whose slow imports only compiling needs."""
        name = self._name(signature, context.codegen())
        for folder in self._folders:
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(name, data):
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        name, data = self._name(signature, compiled.codegen), serialize.dumps(compiled._reduce())
        for folder in self._folders:
            with suppress(OSError):  # read-only or full. A reader takes half a file for none.
                folder.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(_checksum(name, data) + data)
                return

    @contextmanager
    def locked(self) -> Iterator[None]:
        """So that one process compiles a kernel, and the others load it."""
        with ExitStack() as held:
            with suppress(OSError):
                os.makedirs(self.cache_path, exist_ok=True)
                lock = self._folders[0] / f"{self._code.co_name}.lock"
                fcntl.flock(held.enter_context(lock.open("a")), fcntl.LOCK_EX)
            yield

    def _name(self, signature: Any, codegen: Any) -> str:
        """It follows the source's text, not its path or time, which an image may not keep."""
        arguments, _ = sigutils.normalize_signature(signature)
        key = (
            self._source,
            self._code.co_firstlineno,
            [str(argument) for argument in arguments],
            codegen.magic_tuple(),  # the processor and its features
            numba.__version__,
            sys.implementation.cache_tag,
        )
        return f"{self._code.co_name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"


@cache
def _digest_of(source: str) -> str:
    return hashlib.sha256(Path(source).read_bytes()).hexdigest()


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()
