"""The .npz file that holds a search's results."""

from __future__ import annotations

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from .files import replacing, require_creatable


def require_free(path: Path) -> None:
    """It may be absent, or hold earlier results."""
    require_creatable(path)
    if not os.path.exists(path):
        return
    if path.is_file():
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if sorted(archive.namelist()) == ["distances.npy", "ids.npy"]:
                return
    raise InputError(f"{path} holds something other than search results; choose another path")


def save_results(
    path: Path, shape: tuple[int, int], id_dtype: str, parts: Iterable[tuple[Host, Host]]
) -> None:
    """From the ids and distances of one batch of queries after another."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w") as archive,
        tempfile.TemporaryFile() as waiting,
    ):
        with archive.open("ids.npy", "w", force_zip64=True) as member:
            member.write(npy_header(shape, id_dtype))
            for ids, distances in parts:
                member.write(ids.tobytes())
                waiting.write(distances.tobytes())
        waiting.seek(0)
        with archive.open("distances.npy", "w", force_zip64=True) as member:
            member.write(npy_header(shape, "<f4"))
            shutil.copyfileobj(waiting, member)


def npy_header(shape: tuple[int, ...], dtype: str) -> bytes:
    fields = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
    return header.getvalue()
