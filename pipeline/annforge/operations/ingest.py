"""Rewrites any source as a Zarr group, in chunks that builds read quickly."""

from __future__ import annotations

import json
import os
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError, notice
from ..runtime.budget import require_room
from ..runtime.plan import Stage
from ..runtime.preflight import code_version
from ..runtime.runner import Runner
from ..settings import Settings
from ..stages.ids import checked_ids, form_of
from ..stages.source_copy import SourceCopy, is_dask_array, reads_slowly
from ..storage.arrays import NewArrays
from ..storage.blocks import Blocks, most_block_rows
from ..storage.export_folder import ExportFolder, ExportTransaction
from ..storage.files import PathLike, is_within, location_of
from ..storage.journal import key_of
from ..storage.provenance import files_of, require_unchanged
from ..storage.receipts import extents_of, with_receipt, write_output
from ..storage.scratch import Scratch
from ..storage.sources import Source, open_ids, open_source

_ID_BLOCKS = 8


class IngestOptions(Settings):
    array: str | None = Field(None, description="As for a build.")
    ids: Any = Field(None, description="As for a build. They become the array ids.")
    overwrite: bool = Field(False, description="Replace what was ingested from another source.")


class Ingester:
    """A null or ragged row becomes NaN, so a build can still name it or skip it."""

    def __init__(self, source: Any, destination: PathLike, options: IngestOptions) -> None:
        self._source, path = open_source(source, options.array), location_of(destination)
        self._ids = None if options.ids is None else open_ids(options.ids, self._source)
        origin = self._source.path or location_of(os.devnull)
        if is_within(path, origin) or is_within(origin, path):
            raise InputError(f"{path} and the source overlap; choose another path")
        self._folder = ExportFolder(path, "zarr", origin, options.overwrite)
        self._folder.require_free()

    def run(self, runner: Runner) -> dict[str, Any]:
        source, ids, path = self._source, self._ids, self._folder.path
        require_room(path, source.rows * source.dim * source.dtype.itemsize)
        notice(*dict.fromkeys([*source.notices, *(ids.notices if ids else ())]))
        read = [source, ids] if ids else [source]
        identities = [each.identity() for each in read]
        key = key_of(identities, files_of(source, ids), code_version())
        with ExportTransaction(self._folder) as transaction:
            staging = transaction.stage(key)
            arrays = NewArrays(staging.files, Blocks.even(source.rows, most_block_rows(source.dim)))
            rows = source.tolerant() if source.dtype.kind == "f" else source
            described = with_receipt(partial(_describe, rows, ids, arrays), sync=False)
            plan = _vector_stages(rows, arrays, staging.workspace.scratch, runner)
            plan += [_id_stage(ids, arrays)] if ids else []
            runner.require_access(source.locations, staging.workspace.folder)
            outcome = runner.run(plan, staging.workspace.journal)
            require_unchanged(read, identities)
            transaction.commit(staging, extents_of([described, *outcome.receipts]), runner.map)
        shape = {"rows": source.rows, "dim": source.dim, "dtype": source.dtype.name}
        return {"path": str(path), **shape}


def _describe(source: Source, ids: Source | None, arrays: NewArrays) -> None:
    group = {"zarr_format": 3, "node_type": "group"}
    write_output(arrays.folder / "zarr.json", [json.dumps(group).encode()])
    arrays.create("vectors", source.dim, source.dtype)
    if ids:
        (folder := arrays.folder / "ids").mkdir(exist_ok=True)
        write_output(folder / "zarr.json", [_id_array(ids, arrays)[0]["zarr.json"].to_bytes()])


def _vector_stages(
    source: Source, arrays: NewArrays, scratch: Scratch, runner: Runner
) -> list[Stage]:
    blocks = arrays.blocks
    on_workers = is_dask_array(source) and not runner.in_process
    copy = (
        SourceCopy(source, blocks, scratch) if on_workers or reads_slowly(source, blocks) else None
    )
    task = partial(_write_rows, copy or source, arrays)
    peak = 12 * blocks.size * source.dim + source.chunk_bytes * (not copy)
    writing = Stage.on_host(
        "write vectors", task, len(blocks), peak, local=not (copy or source).shared
    )
    return [copy.stage(source, runner), writing] if copy else [writing]


def _id_spans(arrays: NewArrays) -> Blocks:
    return arrays.blocks.spans(_ID_BLOCKS * arrays.blocks.size)


def _id_stage(ids: Source, arrays: NewArrays) -> Stage:
    spans, task = _id_spans(arrays), partial(_write_ids, ids, arrays)
    return Stage.on_host("write ids", task, len(spans), 400 * spans.size, local=not ids.shared)


def _write_rows(source: Source, arrays: NewArrays, block: int) -> None:
    start, stop = arrays.blocks[block]
    arrays.write("vectors", start, source.read(start, stop))


def _write_ids(ids: Source, arrays: NewArrays, span: int) -> None:
    start, stop = _id_spans(arrays)[span]
    values = checked_ids(ids, start, stop)
    shown = np.strings.decode(values) if values.dtype.kind == "S" else values
    files, array = _id_array(ids, arrays)
    array[start:stop] = shown
    write_output(arrays.folder / "ids" / f"c.{span}", [files[f"c.{span}"].to_bytes()])


def _id_array(ids: Source, arrays: NewArrays) -> tuple[dict[str, Any], Any]:
    """Zarr encodes it in memory, so that its files are written, and checked, as all others are."""
    import zarr  # slow, and many jobs never need it

    files, spans = dict[str, Any](), _id_spans(arrays)
    array = zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=(spans.rows,),
        dtype=str if form_of(ids) == "text" else np.int64,
        chunks=(spans.size,),
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    return files, array
