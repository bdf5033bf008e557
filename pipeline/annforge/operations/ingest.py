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
        given, ids = self._source, self._ids
        source = given.tolerant() if given.dtype.kind == "f" else given
        blocks = Blocks.even(source.rows, most_block_rows(source.dim))
        require_room(self._folder.path, source.rows * source.dim * source.dtype.itemsize)
        with self._folder.staging(key_of(given.identity(), ids and ids.identity())) as staging:
            arrays, plan = NewArrays(staging.files, blocks), []
            write_file(
                staging.files / "zarr.json",
                json.dumps({"zarr_format": 3, "node_type": "group"}).encode(),
            )
            arrays.create("vectors", source.dim, source.dtype)
            copy = (
                Rechunked(source, blocks, staging.scratch) if reads_slowly(source, blocks) else None
            )
            plan += [copy.stage(source)] if copy else []
            peak = 12 * blocks.size * source.dim + source.chunk_bytes * (not copy)
            local = not source.shared
            task = partial(_write_rows, copy or source, arrays)
            plan.append(
                Stage("write vectors", task, len(blocks), peak, "", on_device=False, local=local)
            )
            if ids:
                spans = blocks.spans(_ID_BLOCKS * blocks.size)
                dtype = str if form_of(ids) == "text" else np.int64
                group = open_zarr(staging.files, "r+")
                if "ids" not in group:
                    group.create_array(
                        "ids", shape=(source.rows,), dtype=dtype, chunks=(spans.size,)
                    )
                task = partial(_write_ids, ids, arrays, spans)
                plan.append(
                    Stage(
                        "write ids",
                        task,
                        len(spans),
                        400 * spans.size,
                        "",
                        on_device=False,
                        local=not ids.shared,
                    )
                )
            runner.require_access(given.places, staging.scratch.folder)
            runner.run(plan, staging.journal)
            staging.finish({})
        return {
            "path": str(self._folder.path),
            "rows": source.rows,
            "dim": source.dim,
            "dtype": source.dtype.name,
        }


def _write_rows(source: Source, arrays: NewArrays, block: int) -> None:
    start, stop = arrays.blocks[block]
    arrays.write("vectors", start, source.read(start, stop))


def _write_ids(ids: Source, arrays: NewArrays, spans: Blocks, span: int) -> None:
    values, array = checked_ids(ids, *spans[span]), open_zarr(arrays.folder / "ids", "r+")
    shown = np.strings.decode(values) if values.dtype.kind == "S" else values
    array.with_config({"write_empty_chunks": True})[slice(*spans[span])] = shown
