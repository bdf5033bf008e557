"""The index kinds. Each is a module or folder that defines `KIND`; ivf-pq's is `ivf/pq`."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..settings import spelled

if TYPE_CHECKING:
    from .kind import Kind

KINDS = {
    "flat": "Exact search over the stored vectors.",
    "ivf-flat": "Inverted lists of whole vectors, for Faiss.",
    "ivf-sq": "Inverted lists of 8-bit or 16-bit values, for Faiss.",
    "ivf-pq": "Inverted lists of product-quantized rows, for Faiss.",
    "scann": "Leaves of product-quantized rows, for ScaNN.",
    "vamana": "A search graph, for DiskANN.",
    "nn-descent": "Every row's nearest rows, with their distances.",
    "cagra": "A search graph of fixed degree, for Faiss and hnswlib.",
}


def kind_spelled(name: str) -> str:
    return spelled("index kind", name, KINDS)


def kind_named(name: str) -> Kind[Any, Any]:
    name = kind_spelled(name)
    return import_module(f"{__name__}.{name.replace('ivf-', 'ivf.').replace('-', '_')}").KIND
