"""Knows what annforge wrote as a result, which is not to be read as more rows."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Collection

from ..files import Location, read_json
from .choice import require_reader
from .failures import reading

RESULTS_MARK = b"annforge search results"
RESULTS_ARRAYS = ("ids", "distances")
_TAIL = 4096  # a zip file's comment and a Parquet file's metadata are within it


def is_output_folder(folder: Location, names: Collection[str]) -> bool:
    """Whether it is an index, an export or a published version. `ingest` writes sources."""
    if "annforge-export.json" in names:
        return read_json(folder / "annforge-export.json").get("format") != "zarr"
    if "zarr.json" in names:
        return "annforge" in read_json(folder / "zarr.json").get("attributes", {})
    return "annforge-version.json" in names


def is_results_file(path: Location) -> bool:
    """A file that a user has added to, or made from one of ours, may have kept the mark."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
        if RESULTS_MARK not in (tail := file.read(_TAIL)):
            return False
    if tail.endswith(RESULTS_MARK):
        with reading(path, ".npz") as file, zipfile.ZipFile(file) as archive:
            return archive.namelist() == [f"{name}.npy" for name in RESULTS_ARRAYS]
    if not tail.endswith(b"PAR1"):
        return False
    require_reader("pyarrow", path, "parquet")
    import pyarrow.parquet

    with reading(path, "Parquet") as file:
        return pyarrow.parquet.read_metadata(file).metadata == {b"annforge": RESULTS_MARK}
