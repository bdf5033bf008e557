"""ScaNN: the seven files that cuVS writes, and those that open-source ScaNN needs to load them."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ..errors import InputError
from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..storage.costs import reads
from ..storage.files import Location
from ..storage.index import Manifest, StoredIndex
from ..storage.results import npy_header
from .engines import scann
from .format import Export, ExportOptions, Files, Format, Part
from .protobuf import MOST_BYTES, floats, integer, message, message_bytes, real
from .rows import stored_rows

_NEIGHBOURS = 10
_SOAR_SPILLING = _FIXED_NUMBER_OF_CENTROIDS = 4
_CHUNK_PROJECTION = _ROUND = 1
_LOOKUP_TYPES = {4: 3, 8: 1}  # INT8_LUT16 and INT8
_FLOAT_LOOKUP = 0
_FLOAT_FEATURES = 2
_ROW_BYTES = 16  # in RAM, beside its codes
_PARTITIONER_HEAD = 24  # bytes at most: the count, and the keys and lengths of three messages


class ScannOptions(ExportOptions):
    table_dtype: Literal["int8", "float32"] | None = Field(
        None, description="scann: of its lookup tables. Default: int8, unless a gate needs float32."
    )
    reordering_dtype: Literal["bfloat16", "float32"] | None = Field(
        None,
        description="scann: of the rows that it re-ranks by. Default: the index's, if it has any.",
    )


def _float_rows(export: Export, start: int, stop: int) -> Iterator[Host]:
    batches = export.vectors().read_each(export.manifest.blocks.cover(start, stop))
    return (stored_rows(rows, export.manifest.metric, np.dtype(np.float32)) for rows in batches)


def _model_array(export: Export, name: str, rows: int) -> list[Part]:
    dim, values = export.manifest.dim, partial(export.index.arrays.read, name)
    return [Part.of(npy_header((rows, dim), "<f4")), Part.made(4 * rows * dim, values)]


def _rows(export: Export, name: str, shape: tuple[int, ...], dtype: str) -> list[Part]:
    return export.npy_parts(shape, dtype, export.column(name), name)


def _cuvs_metadata(manifest: Manifest) -> Iterator[bytes]:
    """The version, the dimension and pq_dim, each as a .npy scalar."""
    for dtype, value in (("<i4", 1), ("<u4", manifest.dim), ("<u4", manifest.params["pq_dim"])):
        header = f"{{'descr': '{dtype}', 'fortran_order': False, 'shape': ()}}".ljust(117) + "\n"
        yield b"\x93NUMPY\x01\x00\x76\x00" + header.encode() + struct.pack("<I", value)


def _config(engine: scann.Scann) -> Iterator[bytes]:
    """Every field is written, zeros too, since several of ScaNN's defaults are not zero."""
    manifest, settings = engine.manifest, engine.settings
    params, residual = manifest.params, not engine.plain
    bits, subspaces = params["pq_bits"], manifest.dim // params["pq_dim"]
    squared_l2 = message(1, b"SquaredL2Distance")
    distance = message(1, b"DotProductDistance") if residual else squared_l2
    yield integer(3, _NEIGHBOURS) + message(5, distance)
    yield message(
        8,  # partitioning
        integer(3, params["n_leaves"]),
        message(10, squared_l2),
        message(20, integer(1, _SOAR_SPILLING), real(4, params["soar_lambda"]), real(5, 2.0)),
        message(
            21,
            integer(1, _FIXED_NUMBER_OF_CENTROIDS),
            integer(3, settings[scann.LEAVES]),
        ),
        message(25, distance),
    )
    blocks = integer(2, subspaces), integer(3, params["pq_dim"]), integer(9, manifest.dim)
    global_top_n = bits == 4 and engine.levels > 0 and residual and subspaces <= 256
    asymmetric_hash = message(
        5,
        message(1, integer(1, _CHUNK_PROJECTION), *blocks),
        integer(2, 2**bits),
        message(18, squared_l2),
        integer(20, _LOOKUP_TYPES[bits] if engine.levels else _FLOAT_LOOKUP),
        integer(22, residual),
        message(25, integer(1, _ROUND)),
        integer(33, global_top_n),
    )
    yield message(13, asymmetric_hash)
    if reordering := engine.reordering:
        bfloat16 = message(7, integer(1, True)) if reordering == "bfloat16" else b""
        yield message(17, integer(1, settings[scann.CANDIDATES]), bfloat16)


def _partitioner(index: StoredIndex) -> bytes:
    centroids = index.arrays.read("centres")
    root = [message(1, floats(2, centroid)) for centroid in centroids]
    root += [message(3, integer(5, leaf)) for leaf in range(len(centroids))]
    return integer(1, len(centroids)) + message(2, message(1, message(1, *root)))


def _partitioner_bytes(leaves: int, dim: int) -> int:
    first = message(1, floats(2, np.zeros(dim))) + message(3, integer(5, 0))
    longer_numbers = sum(max(0, leaves - 2**bits) for bits in (7, 14, 21, 28))
    root = message_bytes(1, leaves * len(first) + longer_numbers)
    return len(integer(1, leaves)) + message_bytes(2, message_bytes(1, root))


def most_leaves(dim: int) -> int:
    """The partitioner holds every centroid in one message."""
    leaf = message(1, floats(2, np.zeros(dim))) + message(3, integer(5, MOST_BYTES))
    return (MOST_BYTES - _PARTITIONER_HEAD) // len(leaf)


def _subspace(codewords: Host) -> bytes:
    return message(1, *(message(1, integer(1, _FLOAT_FEATURES), floats(4, w)) for w in codewords))


def _codebook(index: StoredIndex, name: str, subspaces: int) -> bytes:
    return b"".join(map(_subspace, np.split(index.arrays.read(name), subspaces, axis=1)))


def _assets(assets: dict[str, str]) -> Iterator[bytes]:
    for kind, name in assets.items():  # relative paths, so that the folder can move
        yield f'assets {{\n  asset_type: {kind}\n  asset_path: "{name}"\n}}\n'.encode()


class Scann(Format[ScannOptions]):
    name, kinds, options, most_rows = "scann", ("scann",), ScannOptions, 2**30 - 1

    def check(self, manifest: Manifest, options: ScannOptions) -> None:
        super().check(manifest, options)
        if manifest.params["n_leaves"] > (most := most_leaves(manifest.dim)):
            raise InputError(
                f"ScaNN reads its centroids from one protobuf message of under 2 GiB, which holds "
                f"{most:,} of this width; build with n_leaves of at most {most}"
            )
        if options.reordering_dtype == "bfloat16" and not manifest.params["reordering_bf16"]:
            raise InputError("this index has no bfloat16 rows; build it with reordering_bf16")

    def tuning_grid(self, manifest: Manifest) -> list[list[dict[str, Any]]]:
        """The dtype is named, or a gate might choose a larger one."""
        return [[{"reordering_dtype": "bfloat16"} if manifest.params["reordering_bf16"] else {}]]

    def engine(self, export: Export, options: ScannOptions) -> scann.Scann:
        return scann.Scann(export, options)

    def files(self, export: Export, options: ScannOptions) -> Files:
        index, manifest, plain = export.index, export.manifest, export.manifest.metric == "l2"
        leaves, codewords = manifest.params["n_leaves"], 2 ** manifest.params["pq_bits"]
        codes = manifest.rows, (subspaces := manifest.dim // manifest.params["pq_dim"])
        engine, shape = self.engine(export, options), (manifest.rows, manifest.dim)
        partitioner_bytes = _partitioner_bytes(leaves, manifest.dim)
        codebook = partial(_codebook, index, "plain_codebook" if plain else "codebook", subspaces)
        subspace_bytes = len(_subspace(np.zeros((codewords, manifest.params["pq_dim"]))))
        files = {
            "centers.npy": _model_array(export, "centres", leaves),
            "datapoint_to_token.npy": _rows(export, "leaves", (2 * manifest.rows,), "<i4"),
            "pq_codebook.npy": _model_array(export, "codebook", codewords),
            "hashed_dataset.npy": _rows(export, "codes", codes, "u1"),
            "hashed_dataset_soar.npy": _rows(export, "soar_codes", codes, "u1"),
            "cuvs_metadata.bin": [Part.of(*_cuvs_metadata(manifest))],
            "scann_config.pb": [Part.of(*_config(engine))],
            "serialized_partitioner.pb": [
                Part.made(partitioner_bytes, partial(_partitioner, index))
            ],
            "ah_codebook.pb": [Part.made(subspaces * subspace_bytes, codebook)],
        }
        assets = {
            "PARTITIONER": "serialized_partitioner.pb",
            "AH_CENTERS": "ah_codebook.pb",
            "TOKENIZATION_NPY": "datapoint_to_token.npy",
            "AH_DATASET_NPY": "hashed_dataset_plain.npy" if plain else "hashed_dataset.npy",
        }
        if plain:
            files["hashed_dataset_plain.npy"] = _rows(export, "plain_codes", codes, "u1")
        else:
            assets["AH_DATASET_SOAR_NPY"] = "hashed_dataset_soar.npy"
        if manifest.statistics["reordering"]:
            files["bf16_dataset.npy"] = _rows(export, "bfloat16", shape, "<i2")
        if engine.reordering == "bfloat16":
            assets["BF16_DATASET_NPY"] = "bf16_dataset.npy"
        if engine.reordering == "float32":
            head, rows = export.npy_parts(shape, "<f4", partial(_float_rows, export))
            size = rows.size // 4 * np.dtype(manifest.dtype).itemsize
            files["dataset.npy"] = [head, rows._replace(cost=reads(size, len(manifest.blocks)))]
            assets["DATASET_NPY"] = "dataset.npy"
        files["scann_assets.pbtxt"] = [Part.of(*_assets(assets))]
        return files | export.id_files(options)

    def plan(self, export: Export, options: ScannOptions) -> Plan:
        manifest = export.manifest
        peak = 16 * manifest.dim * max(manifest.block_rows, manifest.params["n_leaves"])
        return export.write_stages("write scann", self.files(export, options), peak)

    def serving_bytes(
        self, manifest: Manifest, options: ScannOptions, sizes: dict[str, int]
    ) -> int:
        """It packs a row's codes into two leaves, whose last blocks of 32 rows are padded."""
        params = manifest.params
        codes = 2 * (manifest.dim // params["pq_dim"]) * params["pq_bits"] // 8
        leaves = params["n_leaves"] * (8 * manifest.dim + 16 * codes)
        reordering = sizes.get("bf16_dataset.npy", 0) + sizes.get("dataset.npy", 0)
        return manifest.rows * (codes + _ROW_BYTES) + leaves + reordering

    def ranks_by_score(self, metric: str) -> bool:
        return metric != "l2"

    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        stored = " and ".join(f"{name} to {value}" for name, value in settings.items())
        return (
            "import scann\n"
            f"# the folder sets {stored}\n"
            f"searcher = scann.scann_ops_pybind.load_searcher({str(folder)!r})\n"
            "# search_batched, unlike search, pads with row 0: drop what has a score of NaN\n"
            "ids, scores = searcher.search(query.astype('float32'), final_num_neighbors=10)"
        )


FORMAT = Scann()
