"""The serving engines' formats. Each is one module that defines `FORMAT`."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..settings import unknown

if TYPE_CHECKING:
    from .format import Format

FORMATS = ("diskann", "diskann-ssd", "faiss", "hnswlib", "knn", "scann")


def format_named(name: str) -> Format[Any]:
    if name not in FORMATS:
        raise unknown("export format", name, FORMATS)
    return import_module(f"{__name__}.{name.replace('-', '_')}").FORMAT
