"""The stored index: a Zarr group whose manifest names the generation that holds its arrays.

A build fills a new generation beside the old one, then replaces the root's zarr.json.
"""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..errors import DamagedIndexError, InputError
from .arrays import ArrayStore, Blocks
from .files import PathLike, exclusive, local_path, replacing, require_creatable
from .scratch import Scratch

FORMAT_VERSION = 1
_WRITTEN_BY_US = re.compile(r"annforge-(\d+|scratch)")


@dataclass(frozen=True)
class Manifest:
    """How an index was built. `statistics` and `seconds` are filled in as the build ends."""

    kind: str
    rows: int
    dim: int
    dtype: str
    params: dict[str, Any]
    seed: int
    shard_rows: int
    block_rows: int
    source: dict[str, Any]
    built_by: str
    notices: list[str]
    device: str = "cpu"
    statistics: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def metric(self) -> str:
        return self.params["metric"]

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.rows, self.block_rows)


@dataclass(frozen=True)
class StoredIndex:
    path: Path
    generation: int
    manifest: Manifest

    @property
    def arrays(self) -> ArrayStore:
        return ArrayStore(self.path / f"annforge-{self.generation}", self.manifest.blocks)

    @property
    def scratch(self) -> Scratch:
        return Scratch(self.path / "annforge-scratch")

    def commit(self) -> None:
        """Make this generation the index, in one step."""
        _write_group(self.path, generation=self.generation, manifest=asdict(self.manifest))


def open_index(path: PathLike) -> StoredIndex:
    folder = local_path(path)
    if not os.path.exists(folder):
        raise InputError(f"{folder} does not exist; give the path of an index, or build one")
    root = _read_root(folder)
    if root is None:
        raise InputError(f"{folder} is not an annforge index; give the INDEX path of a build")
    if "manifest" not in root:
        raise InputError(f"the build of {folder} has not finished; wait for it, or run it again")
    try:
        return StoredIndex(folder, int(root["generation"]), Manifest(**root["manifest"]))
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedIndexError(
            f"the manifest of {folder} is damaged ({error}); restore it, or build it again"
        ) from None


def require_free(path: Path, overwrite: bool) -> int:
    """Check that a build may write here, and return the generation in use, or 0."""
    root = _read_root(path)
    if root is None:
        if not os.path.exists(path):
            require_creatable(path)
        elif not path.is_dir() or any(path.iterdir()):
            raise InputError(
                f"{path} holds something that is not an annforge index; choose another path"
            )
        return 0
    if "manifest" in root and not overwrite:
        raise InputError(f"{path} already holds an index; pass --overwrite to replace it")
    return int(root.get("generation", 0))


@contextmanager
def new_generation(path: Path, manifest: Manifest, overwrite: bool) -> Iterator[StoredIndex]:
    """Room to build in. On the way out, all that the manifest does not name is removed."""
    existed = path.exists()
    path.mkdir(parents=True, exist_ok=True)
    with exclusive(path, path):
        current = require_free(path, overwrite)
        draft = StoredIndex(path, current + 1, manifest)
        try:
            if current == 0:
                _write_group(path)  # marks the folder as ours, should this process be killed
            _keep_only(path, current)
            draft.scratch.folder.mkdir()
            draft.arrays.folder.mkdir()
            _write_group(draft.arrays.folder)
            yield draft
        finally:
            current = (_read_root(path) or {}).get("generation", 0)
            _keep_only(path, current)
            if current == 0 and os.listdir(path) in ([], ["zarr.json"]):
                (path / "zarr.json").unlink(missing_ok=True)
                if not existed:
                    path.rmdir()


def _keep_only(path: Path, generation: int) -> None:
    for entry in path.iterdir():
        if _WRITTEN_BY_US.fullmatch(entry.name) and entry.name != f"annforge-{generation}":
            shutil.rmtree(entry, ignore_errors=True)


def _write_group(folder: Path, **contents: Any) -> None:
    attributes = {"annforge": {"format_version": FORMAT_VERSION, **contents}}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    with replacing(folder / "zarr.json") as file:
        file.write(json.dumps(group, indent=2, allow_nan=False).encode())


def _read_root(folder: Path) -> dict[str, Any] | None:
    try:
        root = json.loads((folder / "zarr.json").read_bytes())["attributes"]["annforge"]
        newer = root["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{folder} has format version {root['format_version']}, and this annforge reads up "
            f"to {FORMAT_VERSION}; upgrade annforge"
        )
    return root
