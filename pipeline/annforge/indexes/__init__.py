"""The registry of index kinds."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from ..settings import spelled

if TYPE_CHECKING:
    from .kind import Kind


class Registered(NamedTuple):
    module: str  # it defines KIND; a leading dot means that it is in this folder
    help: str


KINDS = {
    "flat": Registered(".flat", "Exact search over the stored vectors."),
    "ivf-flat": Registered(".ivf.flat", "Inverted lists of whole vectors, for Faiss."),
    "ivf-sq": Registered(".ivf.sq", "Inverted lists of 8-bit or 16-bit values, for Faiss."),
    "ivf-pq": Registered(".ivf.pq", "Inverted lists of product-quantized rows, for Faiss."),
    "ivf-rabitq": Registered(".ivf.rabitq", "Inverted lists of a few bits a value, for Faiss."),
    "scann": Registered(".scann", "Leaves of product-quantized rows, for ScaNN."),
    "vamana": Registered(".vamana", "A search graph, for DiskANN."),
    "nn-descent": Registered(".nn_descent", "Every row's nearest rows, with their distances."),
    "cagra": Registered(".cagra", "A search graph of fixed degree, for Faiss and hnswlib."),
}


def kind_spelled(name: str) -> str:
    return spelled("index kind", name, KINDS)


def kind_named(name: str) -> Kind[Any, Any]:
    return import_module(KINDS[kind_spelled(name)].module, __name__).KIND
