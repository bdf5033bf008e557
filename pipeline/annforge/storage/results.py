"""The .npz file that holds a search's results."""

from __future__ import annotations

import os
import zipfile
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


def save_results(path: Path, ids: Host, distances: Host) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        np.savez(file, ids=ids, distances=distances)
