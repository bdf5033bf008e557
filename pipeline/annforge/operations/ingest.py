"""Rewrites any source as a Zarr group, in chunks that builds read quickly."""

from __future__ import annotations

import json
import os
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError
from ..runtime.budget import require_room
from ..runtime.plan import Stage
from ..runtime.runner import Runner
from ..settings import Settings
from ..stages.ids import checked_ids, form_of
from ..stages.rechunk import Rechunked, reads_slowly
from ..storage.arrays import NewArrays
from ..storage.blocks import Blocks, most_block_rows
from ..storage.export_folder import ExportFolder
from ..storage.files import PathLike, is_within, place_of, write_file
from ..storage.journal import key_of
from ..storage.scratch import Scratch
from ..storage.sources import Source, open_ids, open_source
from ..storage.sources.zarr import open_zarr

_ID_BLOCKS = 8


class IngestOptions(Settings):
    array: str | None = Field(None, description="As for a build.")
    ids: Any = Field(None, description="As for a build. They become the array ids.")
    overwrite: bool = Field(False, description="Replace what was ingested from another source.")


class Ingester:
    """A null or ragged row becomes NaN, so a build can still name it or skip it."""

    def __init__(self, source: Any, destination: PathLike, options: IngestOptions) -> None:
        self._source, path = open_source(source, options.array), place_of(destination)
        self._ids = None if options.ids is None else open_ids(options.ids, self._source)
        origin = self._source.path or place_of(os.devnull)
        if is_within(path, origin) or is_within(origin, path):
            raise InputError(f"{path} and the source overlap; choose another path")
        self._folder = ExportFolder(path, "zarr", origin, options.overwrite)
        self._folder.require_free()

    def run(self, runner: Runner) -> dict[str, Any]:
        source, ids, path = self._source, self._ids, self._folder.path
        require_room(path, source.rows * source.dim * source.dtype.itemsize)
        with self._folder.staging(key_of(source.identity(), ids and ids.identity())) as staging:
            group = {"zarr_format": 3, "node_type": "group"}
            write_file(staging.files / "zarr.json", json.dumps(group).encode())
            arrays = NewArrays(staging.files, Blocks.even(source.rows, most_block_rows(source.dim)))
            plan = _vector_stages(source, arrays, staging.scratch)
            plan += [_id_stage(ids, arrays)] if ids else []
            runner.require_access(source.places, staging.scratch.folder)
            runner.run(plan, staging.journal)
            staging.finish({})
        shape = {"rows": source.rows, "dim": source.dim, "dtype": source.dtype.name}
        return {"path": str(path), **shape}


def _vector_stages(given: Source, arrays: NewArrays, scratch: Scratch) -> list[Stage]:
    source, blocks = given.tolerant() if given.dtype.kind == "f" else given, arrays.blocks
    arrays.create("vectors", source.dim, source.dtype)
    copy = Rechunked(source, blocks, scratch) if reads_slowly(source, blocks) else None
    task = partial(_write_rows, copy or source, arrays)
    peak = 12 * blocks.size * source.dim + source.chunk_bytes * (not copy)
    writing = Stage.on_host("write vectors", task, len(blocks), peak, local=not source.shared)
    return [copy.stage(source), writing] if copy else [writing]


def _id_stage(ids: Source, arrays: NewArrays) -> Stage:
    spans, group = (
        arrays.blocks.spans(_ID_BLOCKS * arrays.blocks.size),
        open_zarr(arrays.folder, "r+"),
    )
    if "ids" not in group:
        dtype = str if form_of(ids) == "text" else np.int64
        group.create_array("ids", shape=(spans.rows,), dtype=dtype, chunks=(spans.size,))
    task = partial(_write_ids, ids, arrays, spans)
    return Stage.on_host("write ids", task, len(spans), 400 * spans.size, local=not ids.shared)


def _write_rows(source: Source, arrays: NewArrays, block: int) -> None:
    start, stop = arrays.blocks[block]
    arrays.write("vectors", start, source.read(start, stop))


def _write_ids(ids: Source, arrays: NewArrays, spans: Blocks, span: int) -> None:
    values, array = checked_ids(ids, *spans[span]), open_zarr(arrays.folder / "ids", "r+")
    shown = np.strings.decode(values) if values.dtype.kind == "S" else values
    array.with_config({"write_empty_chunks": True})[slice(*spans[span])] = shown
