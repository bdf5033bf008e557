"""What a user may choose of a Faiss export, and which choices suit which index."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ...errors import InputError
from ...storage.index import Manifest
from ..diskann import GRAPHS
from ..format import ExportOptions

WHOLE_ROWS = ("flat", "ivf-flat", *GRAPHS)  # the kinds that have a storage to choose
_EXACT = {"sq8": ("int8", "uint8"), "fp16": ("int8", "uint8", "float16")}  # for these sources
Storage = Literal[
    "flat", "fp16", "sq8", "rabitq", "rabitq2", "rabitq3", "rabitq4", "rabitq5", "rabitq6",
    "rabitq7", "rabitq8",
]  # fmt: skip


class FaissOptions(ExportOptions):
    centre: bool | None = Field(
        None,
        description="faiss: store flat or IVF rows less their centre. Default: if that is far off.",
    )
    storage: Storage | None = Field(
        None,
        description="faiss: a graph's rows as flat (float32), fp16, sq8, rabitq, or rabitq2 to "
        "rabitq8 for more bits. Default: sq8 where that loses nothing, or else flat.",
    )
    fast_scan: bool = Field(
        False, description="faiss: FastScan lists, for ivf-rabitq and for ivf-pq of 4 bits."
    )
    quantizer: Literal["flat", "hnsw"] = Field(
        "flat", description="faiss: compare a query with every centroid, or search a graph of them."
    )

    def storage_for(self, manifest: Manifest) -> str:
        return self.storage or ("sq8" if holds_exactly("sq8", manifest) else "flat")

    def check(self, manifest: Manifest) -> None:
        kind, metric, params = manifest.kind, manifest.metric, manifest.params
        if self.centre and (kind in GRAPHS or metric not in ("l2", "cosine")):
            raise InputError("centre is for flat and IVF indexes under l2 or cosine; leave it out")
        if self.fast_scan and not can_fast_scan(manifest):
            raise InputError(
                "fast_scan is for ivf-rabitq, and for ivf-pq with pq_bits 4; build one of those, "
                "or leave it out"
            )
        if self.quantizer == "hnsw" and "n_lists" not in params:
            raise InputError(f"a {kind} index has no centroids; leave quantizer out")
        if self.storage and kind not in WHOLE_ROWS:
            raise InputError(f"an {kind} index is exported with its own codes; leave storage out")
        if self.storage and kind not in GRAPHS and not holds_exactly(self.storage, manifest):
            raise InputError(
                f"storage {self.storage} would round these rows, which only a graph's export does; "
                "build ivf-sq or ivf-rabitq, or leave it out"
            )
        if (self.storage or "").startswith("rabitq") and metric == "ip":
            raise InputError("Faiss has no graph over RaBitQ under ip; choose storage sq8 or fp16")


def can_fast_scan(manifest: Manifest) -> bool:
    return manifest.kind == "ivf-rabitq" or manifest.params.get("pq_bits") == 4


def holds_exactly(storage: str, manifest: Manifest) -> bool:
    """Under cosine the rows are scaled, and Faiss's scalar codes know no other metrics."""
    as_they_are = manifest.metric in ("l2", "ip") and manifest.kind in WHOLE_ROWS
    return storage == "flat" or (as_they_are and manifest.dtype in _EXACT.get(storage, ()))
