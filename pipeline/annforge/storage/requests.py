"""Requests to object storage mostly wait, so they are made side by side, ahead and behind.

Each function is told where its requests go. On a file system it is a plain loop or call.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

if TYPE_CHECKING:
    from .remote import Remote

AT_ONCE = 16
SPARE_BYTES = 2**26  # until a budget says otherwise

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Where: TypeAlias = "Path | Remote | None"

_writes: ContextVar[dict[Future[Any], Where] | None] = ContextVar("writes", default=None)


class _Spare:
    """What all the tasks of a process may hold between them, read ahead or not yet written.

    Nothing waits for these bytes. A request that cannot have them is made in its turn.
    """

    limit = SPARE_BYTES

    def __init__(self) -> None:
        self._held, self._lock = 0, threading.RLock()  # a collected generator gives bytes back

    def take(self, count: int) -> bool:
        with self._lock:
            fits = self._held + count <= self.limit
            self._held += count * fits
            return fits

    def give(self, count: int) -> None:
        with self._lock:
            self._held -= count


_spare = _Spare()


def allow_spare(count: int) -> None:
    _spare.limit = count


def concurrently(
    request: Callable[[Item], Answer], items: Iterable[Item], where: Where, at_once: int = AT_ONCE
) -> list[Answer]:
    """The answers, in order. The caller counts the memory of `at_once` requests."""
    items = list(items)
    return list(read_ahead(request, items, where if len(items) > 1 else None, 0, at_once))


def together(where: Where, *requests: Callable[[], Any]) -> list[Any]:
    return concurrently(lambda request: request(), requests, where)


def read_ahead(
    read: Callable[[Item], Answer],
    items: Iterable[Item],
    where: Where,
    bytes_each: int,
    at_once: int = AT_ONCE,
) -> Iterator[Answer]:
    """Like `map`, but later items are read while the caller works, as far as spare bytes allow."""
    if isinstance(where, Path | None):
        return map(read, items)
    return _read_ahead(read, iter(items), bytes_each, at_once)


def _read_ahead(
    read: Callable[[Item], Answer], items: Iterator[Item], bytes_each: int, at_once: int
) -> Iterator[Answer]:
    ahead = deque[Future[Answer]]()
    most = min(at_once - 1, max(1, _spare.limit // 4 // max(1, bytes_each)))  # leave some to others
    try:
        with _settling(ahead):
            while True:
                if ahead:
                    _spare.give(bytes_each)  # the caller has counted the one whose turn it is
                else:
                    ahead.extend(_start(partial(read, item)) for item in islice(items, 1))
                while len(ahead) <= most and _spare.take(bytes_each):
                    if not (started := [_start(partial(read, each)) for each in islice(items, 1)]):
                        _spare.give(bytes_each)
                        break
                    ahead.extend(started)
                if not ahead:
                    return
                yield ahead.popleft().result()
    finally:
        _spare.give(bytes_each * len(ahead))


def write_behind(write: Callable[[], object], where: Where, held_bytes: int) -> None:
    """In a task, `write` may go on after this returns, so its data must not change.

    The task ends only when its writes have, and it fails if one of them does.
    """
    writes = None if isinstance(where, Path | None) else _writes.get()
    while writes and ((oldest := next(iter(writes))).done() or len(writes) >= AT_ONCE):
        oldest.result()
        del writes[oldest]
    if writes is None or not _spare.take(held_bytes):
        write()
        return

    def write_and_give_back() -> None:
        try:
            write()
        finally:
            _spare.give(held_bytes)

    writes[_start(write_and_give_back)] = where


def finish_writes(where: Where = None) -> None:
    """For a task that goes on to read what it wrote: to that very location, or to any."""
    for write, its_where in list((_writes.get() or {}).items()):
        if where in (None, its_where):
            write.result()


@contextmanager
def writing_behind() -> Iterator[None]:
    """Wraps a task. Outside one, a write ends before `write_behind` returns."""
    token = _writes.set(writes := dict[Future[Any], Where]())
    try:
        with _settling(writes):
            yield
            finish_writes()
    finally:
        _writes.reset(token)


@contextmanager
def _settling(requests: Iterable[Future[Any]]) -> Iterator[None]:
    """No request outlives a failure, unless Ctrl-C would have to wait for it."""
    try:
        yield
    except (Exception, GeneratorExit):
        wait(list(requests))
        raise


def _start(request: Callable[[], Answer]) -> Future[Answer]:
    """A thread costs little beside a request, and unlike a pool it lets requests nest."""
    future = Future[Answer]()

    def run() -> None:
        _writes.set(None)
        try:
            future.set_result(request())
        except BaseException as error:
            future.set_exception(error)

    # The context holds the task's receipt.
    threading.Thread(None, copy_context().run, "annforge-request", (run,), daemon=True).start()
    return future
