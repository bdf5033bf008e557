"""A Faiss index file, written without Faiss."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ...errors import InputError, notice
from ...runtime.plan import Plan
from ...storage.files import Location
from ...storage.index import Manifest, StoredIndex
from ..centre import can_centre, is_far_off
from ..diskann import GRAPHS
from ..engines import faiss, faiss_hnsw, faiss_ivf
from ..engines.engine import Engine
from ..format import Export, Files, Format
from ..levels import Levels
from .fields import transforms, with_ids
from .hnsw import hnsw_parts
from .ivf import IVF_KINDS, ivf_parts, ivf_peak, rotation_of, table_bytes
from .limits import limit_needed
from .options import FaissOptions, can_fast_scan, holds_exactly
from .storage import storage_of

FILE = "index.faiss"
_MANY_LISTS = 16_384  # from here on, a graph chooses among them sooner than products do
_RAISE_LIMIT = "faiss.set_deserialization_vector_byte_limit"
# In RAM, beside a list's entries. FastScan also touches a page of its spare room.
_LIST_BYTES, _PAGE_BYTES = 320, 4096


def _resolved(index: StoredIndex, options: FaissOptions) -> FaissOptions:
    return options.model_copy(update={"centre": is_far_off(index)})


class Faiss(Format[FaissOptions]):
    name, options, most_rows = "faiss", FaissOptions, 2**63 - 1
    kinds = ("flat", *IVF_KINDS, *GRAPHS)

    def check(self, manifest: Manifest, options: FaissOptions) -> None:
        super().check(manifest, options)
        if manifest.params.get("codebook_kind") == "per_cluster":
            raise InputError(
                "Faiss cannot hold per-cluster codebooks; build with codebook_kind per_subspace"
            )
        options.check(manifest)
        if limit := limit_needed(manifest):
            notice(
                "Faiss refuses to read an array of 1 TiB or more, and this export will hold one; "
                f"call {_RAISE_LIMIT}({limit}) before faiss.read_index"
            )

    def tuning_grid(self, manifest: Manifest) -> list[list[dict[str, Any]]]:
        params = manifest.params
        if manifest.kind in GRAPHS:
            scalar = ["sq8"] if holds_exactly("sq8", manifest) else ["flat", "fp16", "sq8"]
            bits = ["rabitq8", "rabitq6", "rabitq5", "rabitq4"] * (manifest.metric != "ip")
            return [[{"storage": name} for name in each] for each in (scalar, bits) if each]
        plain = {"quantizer": "hnsw"} if params.get("n_lists", 0) >= _MANY_LISTS else {}
        fast = [[plain | {"fast_scan": True}]] * can_fast_scan(manifest)
        return [*fast, [plain]]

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
            return faiss_hnsw.FaissHnsw(export, options)
        if export.manifest.kind == "flat":
            return faiss.FaissFlat(export, options)
        return faiss_ivf.FaissIvf(export, options)

    def files(self, export: Export, options: FaissOptions) -> Files:
        settings, storage = self.engine(export, options).settings, storage_of(export, options)
        rotation = rotation_of(export.index) or storage.rotation()
        parts = transforms(export, bool(options.centre), rotation)
        if export.manifest.kind in GRAPHS:
            graph = hnsw_parts(Levels(export), storage, settings["efSearch"])
            parts = with_ids(export, [*parts, *graph])
        elif export.manifest.kind == "flat":
            parts = with_ids(export, [*parts, *storage.parts()])
        else:
            parts += ivf_parts(export, options, settings["nprobe"])
        return {FILE: parts, **export.id_files(options, only_text=True)}

    def plan(self, export: Export, options: FaissOptions) -> Plan:
        manifest, stages = export.manifest, self.engine(export, options).stages()
        row_values = manifest.dim + manifest.params.get("graph_degree", 0) + 8
        peak = 16 * manifest.block_rows * row_values
        if manifest.kind in GRAPHS:
            rotates = bool(storage_of(export, options).rotation())
            peak += Levels(export).nbytes + 12 * manifest.dim**2 * rotates
        elif manifest.kind != "flat":
            peak += ivf_peak(export.index)
        return export.write_stages("write faiss", self.files(export, options), peak, stages)

    def serving_bytes(
        self, manifest: Manifest, options: FaissOptions, sizes: dict[str, int]
    ) -> int:
        """Read into memory, and not mapped."""
        each_list = _LIST_BYTES + options.fast_scan * _PAGE_BYTES
        lists = manifest.params.get("n_lists", 0) * each_list
        return sizes[FILE] + table_bytes(manifest) + lists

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
