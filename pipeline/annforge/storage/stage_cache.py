"""What every task of a stage needs, such as the model, is made ready once by each process.

A stage's inputs do not change while it runs. A repair may write them anew, so nothing is kept from
one run of a stage to the next.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

from ..kernels.arrays import Host
from .files import Location, can_rename

Made = TypeVar("Made")


@dataclass
class _Cache:
    fetched: dict[Location, dict[str, Host]] = field(default_factory=dict)
    prepared: dict[str, Any] = field(default_factory=dict)
    preparing: threading.RLock = field(default_factory=threading.RLock)


_MOST_BYTES = 2**25
_choosing = threading.Lock()
_current: ContextVar[_Cache | None] = ContextVar("stage cache", default=None)


@contextmanager
def caching_for(stage_run: str) -> Iterator[None]:
    """Wraps a task. Those with the same `stage_run` share what they fetch."""
    with _choosing:  # or two tasks could each make one
        token = _current.set(_cache_of(stage_run))
    try:
        yield
    finally:
        _current.reset(token)


def cached(location: Location, fetch: Callable[[], dict[str, Host]]) -> dict[str, Host]:
    """Arrays that the caller may change. A file system has a cache of its own."""
    if (cache := _current.get()) is None or can_rename(location):
        return fetch()
    if (arrays := cache.fetched.get(location)) is None:
        arrays = fetch()
        held = (
            each.nbytes
            for found in (arrays, *list(cache.fetched.values()))
            for each in found.values()
        )
        if sum(held) > _MOST_BYTES:
            return arrays
        cache.fetched[location] = arrays
    return {key: each.copy() for key, each in arrays.items()}


def prepared(name: str, make: Callable[[], Made]) -> Made:
    """Something that the tasks share and never change. It may hold arrays on their device."""
    if (cache := _current.get()) is None:
        return make()
    with cache.preparing:
        if name not in cache.prepared:
            cache.prepared[name] = make()
        return cache.prepared[name]


def forget_cached() -> None:
    _cache_of.cache_clear()


@lru_cache(1)
def _cache_of(stage_run: str) -> _Cache:
    return _Cache()
