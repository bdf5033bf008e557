"""Builds vector-search indexes on Dask, and writes them for the engines that serve them.

Only the names below are public. They load on first use, so that the command starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DamagedIndexError, InputError

if TYPE_CHECKING:
    from .api import build, doctor, evaluate, export, info, open, run, search
    from .indexes.flat import FlatParams
    from .indexes.index import Index, SearchResult
    from .indexes.scann import ScannParams
    from .indexes.vamana import VamanaParams

__version__ = "0.1.0"
__all__ = [
    "DamagedIndexError", "FlatParams", "Index", "InputError", "ScannParams", "SearchResult",
    "VamanaParams", "build", "doctor", "evaluate", "export", "info", "open", "run", "search",
]  # fmt: skip

_HOMES = {
    "FlatParams": "indexes.flat",
    "Index": "indexes.index",
    "ScannParams": "indexes.scann",
    "SearchResult": "indexes.index",
    "VamanaParams": "indexes.vamana",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'annforge' has no attribute {name!r}")
    return getattr(import_module(f"annforge.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
