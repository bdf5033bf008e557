"""Zarr reads a lost chunk as fill values. This finds the loss first."""

from __future__ import annotations

from itertools import product
from typing import Any

from .files import Place


def missing_chunk(array: Any, folder: Place, start: int, stop: int) -> Place | None:
    """The first absent file among those that hold rows `start:stop` of a Zarr array."""
    height, *widths = array.shards or array.chunks
    rows = range(start // height, -(-stop // height))
    columns = [
        range(-(-size // width)) for size, width in zip(array.shape[1:], widths, strict=True)
    ]
    files = (folder / array.metadata.encode_chunk_key(cell) for cell in product(rows, *columns))
    return next((file for file in files if not file.is_file()), None)
