"""A Faiss index file, written without Faiss."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pydantic import Field

from ...errors import InputError, notice
from ...runtime.plan import Plan
from ...settings import Settings
from ...storage.files import Location
from ...storage.index import Manifest, StoredIndex
from ..centre import can_centre, is_far_off
from ..diskann import GRAPHS
from ..engines import faiss, graphs
from ..engines.engine import Engine
from ..format import Export, Files, Format
from ..levels import Levels
from .fields import flat_parts, transforms, with_ids
from .hnsw import hnsw_parts
from .ivf import ivf_parts, ivf_peak, table_bytes
from .limits import limit_needed

FILE = "index.faiss"
_RAISE_LIMIT = "faiss.set_deserialization_vector_byte_limit"


class FaissOptions(Settings):
    centre: bool | None = Field(
        None,
        description="faiss: store flat or IVF rows less their centre. Default: if that is far off.",
    )


def _resolved(index: StoredIndex, options: FaissOptions) -> FaissOptions:
    return options.model_copy(update={"centre": is_far_off(index)})


class Faiss(Format[FaissOptions]):
    name, options, most_rows = "faiss", FaissOptions, 2**63 - 1
    kinds = ("flat", "ivf-flat", "ivf-sq", "ivf-pq", *GRAPHS)

    def check(self, manifest: Manifest, options: FaissOptions) -> None:
        super().check(manifest, options)
        if manifest.params.get("codebook_kind") == "per_cluster":
            raise InputError(
                "Faiss cannot hold per-cluster codebooks; build with codebook_kind per_subspace"
            )
        if options.centre and (manifest.kind in GRAPHS or manifest.metric not in ("l2", "cosine")):
            raise InputError("centre is for flat and IVF indexes under l2 or cosine; leave it out")
        if limit := limit_needed(manifest):
            notice(
                "Faiss refuses to read an array of 1 TiB or more, and this export will hold one; "
                f"call {_RAISE_LIMIT}({limit}) before faiss.read_index"
            )

    def resolving(
        self, index: StoredIndex, options: FaissOptions
    ) -> Callable[[], FaissOptions] | None:
        return (
            partial(_resolved, index, options)
            if options.centre is None and can_centre(index)
            else None
        )

    def engine(self, export: Export, options: FaissOptions) -> Engine:
        if export.manifest.kind in GRAPHS:
            return graphs.FaissHnsw(export, options)
        return (faiss.FaissFlat if export.manifest.kind == "flat" else faiss.FaissIvf)(
            export, options
        )

    def files(self, export: Export, options: FaissOptions) -> Files:
        settings, centred = self.engine(export, options).settings, bool(options.centre)
        parts = transforms(export, centred)
        if export.manifest.kind in GRAPHS:
            parts = with_ids(export, [*parts, *hnsw_parts(Levels(export), settings["efSearch"])])
        elif export.manifest.kind == "flat":
            parts = with_ids(export, [*parts, *flat_parts(export, centred)])
        else:
            parts += ivf_parts(export, settings["nprobe"], centred)
        return {FILE: parts, **export.id_file(only_text=True)}

    def plan(self, export: Export, options: FaissOptions) -> Plan:
        manifest, stages = export.manifest, []
        row_values = manifest.dim + manifest.params.get("graph_degree", 0) + 8
        peak = 16 * manifest.block_rows * row_values
        if manifest.kind in GRAPHS:
            stages, peak = Levels(export).stages(), peak + Levels(export).nbytes
        elif manifest.kind != "flat":
            peak += ivf_peak(export.index)
        return export.write_stages("write faiss", self.files(export, options), peak, stages)

    def serving_bytes(self, manifest: Manifest, sizes: dict[str, int]) -> int:
        """Read into memory, and not mapped."""
        return sizes[FILE] + table_bytes(manifest)

    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        limit = limit_needed(manifest)
        raising = f"{_RAISE_LIMIT}({limit})\n" if limit else ""
        stored = "".join(f"  # the file sets {name} to {value}" for name, value in settings.items())
        return (
            f"import faiss\n{raising}"
            f"index = faiss.read_index({str(folder / FILE)!r}){stored}\n"
            "distances, ids = index.search(query.astype('float32').reshape(1, -1), 10)"
        )


FORMAT = Faiss()
