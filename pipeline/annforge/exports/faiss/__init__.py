"""A Faiss index file, written without Faiss."""

from __future__ import annotations

from ...errors import InputError, notice
from ...runtime.plan import Plan
from ...storage.files import Location
from ...storage.index import Manifest
from ..diskann import GRAPHS
from ..format import Export, Files, Format, NoOptions
from ..levels import Levels
from .fields import flat_parts, transforms, with_ids
from .hnsw import hnsw_parts
from .ivf import ivf_parts, ivf_peak, table_bytes
from .limits import limit_needed

FILE = "index.faiss"
_RAISE_LIMIT = "faiss.set_deserialization_vector_byte_limit"


class Faiss(Format[NoOptions]):
    name, options, most_rows = "faiss", NoOptions, 2**63 - 1
    kinds = ("flat", "ivf-flat", "ivf-sq", "ivf-pq", *GRAPHS)

    def check(self, manifest: Manifest, options: NoOptions) -> None:
        super().check(manifest, options)
        if manifest.params.get("codebook_kind") == "per_cluster":
            raise InputError(
                "Faiss cannot hold per-cluster codebooks; build with codebook_kind per_subspace"
            )
        if limit := limit_needed(manifest):
            notice(
                "Faiss refuses to read an array of 1 TiB or more, and this export will hold one; "
                f"call {_RAISE_LIMIT}({limit}) before faiss.read_index"
            )

    def files(self, export: Export, options: NoOptions) -> Files:
        if export.manifest.kind in GRAPHS:
            parts = with_ids(export, [*transforms(export), *hnsw_parts(Levels(export))])
        elif export.manifest.kind == "flat":
            parts = with_ids(export, [*transforms(export), *flat_parts(export)])
        else:
            parts = [*transforms(export), *ivf_parts(export)]
        return {FILE: parts, **export.id_file(only_text=True)}

    def plan(self, export: Export, options: NoOptions) -> Plan:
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

    def how_to_open(self, folder: Location, manifest: Manifest) -> str:
        limit = limit_needed(manifest)
        raising = f"{_RAISE_LIMIT}({limit})\n" if limit else ""
        return (
            f"import faiss\n{raising}"
            f"index = faiss.read_index({str(folder / FILE)!r})\n"
            "distances, ids = index.search(query.astype('float32').reshape(1, -1), 10)"
        )


FORMAT = Faiss()
