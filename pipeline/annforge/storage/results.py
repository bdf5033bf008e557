"""The .npz or Parquet file that holds a search's results."""

from __future__ import annotations

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from .files import replacing, require_creatable
from .sources import Source
from .sources.choice import require_reader
from .sources.formats import SPARE_SUFFIXES, SUFFIXES, other_format, suffix_of
from .sources.outputs import RESULTS_ARRAYS, RESULTS_MARK, is_results_file

_VALUES_IN_A_ROW_GROUP = 2**20


def require_free(path: Path) -> None:
    """The file may be absent, or hold earlier results. Its suffix must not name another format."""
    require_creatable(path)
    if os.path.exists(path) and not (path.is_file() and is_results_file(path)):
        raise InputError(
            f"{path} holds something other than search results with annforge's mark; "
            "choose another path, or remove it"
        )
    suffix = suffix_of(path.name)
    if is_parquet(path):
        require_reader("pyarrow", path, "parquet")
    elif suffix not in (".npz", ".zip") and (
        suffix in SUFFIXES | SPARE_SUFFIXES or suffix == ".zarr" or other_format(path.name)
    ):
        raise InputError(
            f"results are not written as {suffix} files; end the name in .npz or .parquet"
        )


def is_parquet(path: Path) -> bool:
    return SUFFIXES.get(suffix_of(path.name)) == ".parquet"


def save_results(
    path: Path,
    shape: tuple[int, int],
    id_dtype: str,
    batches: Iterable[tuple[Host, Host]],
    query_ids: Source | None = None,
) -> None:
    """Writes the ids and distances of one batch of queries after another."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        if is_parquet(path):
            _write_parquet(file, shape[1], id_dtype, batches, query_ids)
        else:
            _write_npz(file, shape, id_dtype, batches)
        require_free(path)  # again, since a search can take long


def _write_npz(
    file: BinaryIO, shape: tuple[int, int], id_dtype: str, batches: Iterable[tuple[Host, Host]]
) -> None:
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile() as waiting:
        archive.comment = RESULTS_MARK
        with archive.open("ids.npy", "w", force_zip64=True) as member:
            member.write(npy_header(shape, id_dtype))
            for ids, distances in batches:
                member.write(ids.tobytes())
                waiting.write(distances.tobytes())
        waiting.seek(0)
        with archive.open("distances.npy", "w", force_zip64=True) as member:
            member.write(npy_header(shape, "<f4"))
            shutil.copyfileobj(waiting, member)


def _write_parquet(
    file: BinaryIO,
    k: int,
    id_dtype: str,
    batches: Iterable[tuple[Host, Host]],
    query_ids: Source | None,
) -> None:
    """Writes a row for each query."""
    import pyarrow as pa
    import pyarrow.parquet

    types = [pa.string() if np.dtype(id_dtype).kind == "U" else pa.int64(), pa.float32()]
    schema = pa.schema(zip(RESULTS_ARRAYS, map(pa.list_, types), strict=True))
    if query_ids:
        schema = schema.append(
            pa.field("query_id", pa.int64() if query_ids.dtype.kind in "iu" else pa.string())
        )
    step, done = max(1, _VALUES_IN_A_ROW_GROUP // k), 0
    # With no stored Arrow schema, a copy that pyarrow makes has other metadata than this file.
    with pyarrow.parquet.ParquetWriter(file, schema, store_schema=False) as writer:
        for batch in batches:
            for start in range(0, len(batch[0]), step):
                sides = [side[start : start + step].ravel() for side in batch]
                offsets = np.arange(0, len(sides[0]) + 1, k, dtype=np.int32)
                lists = [
                    pa.ListArray.from_arrays(offsets, _unchunked(pa.array(side, arrow_type)))
                    for side, arrow_type in zip(sides, types, strict=True)
                ]
                if query_ids:
                    own = query_ids.read(done, done := done + len(offsets) - 1)
                    lists.append(pa.array(own[:, 0].tolist(), schema.types[-1]))
                writer.write_batch(pa.record_batch(lists, schema=schema))
        writer.add_key_value_metadata({b"annforge": RESULTS_MARK})


def _unchunked(values: Any) -> Any:
    return values.combine_chunks() if hasattr(values, "chunks") else values


def npy_header(shape: tuple[int, ...], dtype: str) -> bytes:
    fields = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
    return header.getvalue()
