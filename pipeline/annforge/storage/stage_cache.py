"""What every task of a stage reads, such as the model, is fetched once by each process.

A stage's inputs do not change while it runs. A repair may write them anew, so nothing is kept from
one run of a stage to the next.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeAlias

from ..kernels.arrays import Host
from .files import Location, can_rename

_Cache: TypeAlias = dict[Location, dict[str, Host]]
_MOST_BYTES = 2**25
_current: ContextVar[_Cache | None] = ContextVar("stage cache", default=None)


@contextmanager
def caching_for(stage_run: str) -> Iterator[None]:
    """Wraps a task. Those with the same `stage_run` share what they fetch."""
    token = _current.set(_cache_of(stage_run))
    try:
        yield
    finally:
        _current.reset(token)


def cached(location: Location, fetch: Callable[[], dict[str, Host]]) -> dict[str, Host]:
    """Arrays that the caller may change. A file system has a cache of its own."""
    if (cache := _current.get()) is None or can_rename(location):
        return fetch()
    if (arrays := cache.get(location)) is None:
        arrays = fetch()
        held = (each.nbytes for found in (arrays, *cache.values()) for each in found.values())
        if sum(held) > _MOST_BYTES:
            return arrays
        cache[location] = arrays
    return {key: each.copy() for key, each in arrays.items()}


@lru_cache(1)
def _cache_of(stage_run: str) -> _Cache:
    return {}
