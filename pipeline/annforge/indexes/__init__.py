"""The index kinds. Each is one module or folder that defines `KIND`."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..settings import unknown

if TYPE_CHECKING:
    from .kind import Kind

KINDS = {
    "flat": "Exact search over the stored vectors.",
    "scann": "Leaves of product-quantized rows, for ScaNN.",
    "vamana": "A search graph, for DiskANN.",
}


def kind_named(name: str) -> Kind[Any, Any]:
    if name not in KINDS:
        raise unknown("index kind", name, KINDS)
    return import_module(f"{__name__}.{name.replace('-', '_')}").KIND
