"""The lines that open an export in its engine, search it, and give the user's own ids."""

from __future__ import annotations

from typing import Any

from ..storage.files import Location
from ..storage.index import Manifest
from .format import Format


def snippet(format: Format[Any], folder: Location, manifest: Manifest) -> str:
    code, own_ids = format.how_to_open(folder, manifest), folder / "ids.npy"
    if not own_ids.is_file():
        return code
    no_result = "" if manifest.ids == "text" else -1  # as in our own results
    return (
        f"{code}\n"
        "import numpy\n"
        f"own_ids = numpy.load({str(own_ids)!r}, mmap_mode='r')\n"
        f"ids = numpy.where(ids == -1, {no_result!r}, own_ids[ids])  # {no_result!r} is no result"
    )
