"""Builds vector-search indexes on Dask, and writes them for the engines that serve them.

Only the names below are public. They load on first use, so that the command starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DamagedIndexError, InputError, LowRecallError

if TYPE_CHECKING:
    from .api import (
        build,
        delete,
        doctor,
        evaluate,
        export,
        extend,
        info,
        ingest,
        merge,
        open,
        plan,
        rollback,
        run,
        search,
        sync,
        tune,
        verify,
        versions,
    )
    from .indexes.cagra import CagraParams
    from .indexes.flat import FlatParams
    from .indexes.ivf.flat import IvfFlatParams
    from .indexes.ivf.pq import IvfPqParams
    from .indexes.ivf.rabitq import IvfRabitqParams
    from .indexes.ivf.sq import IvfSqParams
    from .indexes.nn_descent import NnDescentParams
    from .indexes.scann import ScannParams
    from .indexes.vamana import VamanaParams
    from .operations.index import Index
    from .operations.session import SearchResult

__version__ = "0.1.0"
__all__ = [
    "CagraParams", "DamagedIndexError", "FlatParams", "Index", "InputError", "IvfFlatParams",
    "IvfPqParams", "IvfRabitqParams", "IvfSqParams", "LowRecallError", "NnDescentParams",
    "ScannParams", "SearchResult", "VamanaParams", "build", "delete", "doctor", "evaluate",
    "export", "extend", "info", "ingest", "merge", "open", "plan", "rollback", "run", "search",
    "sync", "tune", "verify", "versions",
]  # fmt: skip

_HOMES = {
    "CagraParams": "indexes.cagra",
    "FlatParams": "indexes.flat",
    "Index": "operations.index",
    "IvfFlatParams": "indexes.ivf.flat",
    "IvfPqParams": "indexes.ivf.pq",
    "IvfRabitqParams": "indexes.ivf.rabitq",
    "IvfSqParams": "indexes.ivf.sq",
    "NnDescentParams": "indexes.nn_descent",
    "ScannParams": "indexes.scann",
    "SearchResult": "operations.session",
    "VamanaParams": "indexes.vamana",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'annforge' has no attribute {name!r}")
    return getattr(import_module(f"annforge.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
