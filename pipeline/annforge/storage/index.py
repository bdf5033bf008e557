"""The stored index: a Zarr group whose root holds the manifest, and names every array's pieces.

A job fills a new generation beside the old ones, then replaces the root's zarr.json.
"""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..errors import DamagedIndexError, InputError
from .arrays import Arrays, NewArrays
from .blocks import Blocks
from .files import PathLike, exclusive, local_path, replacing, require_creatable
from .pieces import Piece
from .scratch import Scratch

FORMAT_VERSION = 1
_PREFIX = "annforge-"
_WRITTEN_BY_US = re.compile(_PREFIX + r"(\d+|scratch)")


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
    sources: list[dict[str, Any]]  # in the order of their rows
    built_by: str
    notices: list[str]
    ids: str | None = None  # the dtype of users' own ids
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
    pieces: Mapping[str, tuple[Piece, ...]]

    @property
    def arrays(self) -> Arrays:
        return Arrays(self.pieces, self.manifest.blocks)

    def commit(self) -> None:
        """Make this the index, in one step."""
        arrays = {name: list(map(_described, pieces)) for name, pieces in self.pieces.items()}
        manifest = asdict(self.manifest)
        _write_group(self.path, generation=self.generation, manifest=manifest, arrays=arrays)


@dataclass(frozen=True)
class Draft:
    """A generation that is being written."""

    path: Path
    generation: int

    @property
    def folder(self) -> Path:
        return self.path / f"{_PREFIX}{self.generation}"

    @property
    def scratch(self) -> Scratch:
        return Scratch(self.path / f"{_PREFIX}scratch")

    def arrays(self, blocks: Blocks) -> NewArrays:
        return NewArrays(self.folder, blocks)


def _described(piece: Piece) -> dict[str, Any]:
    generation = int(piece.folder.parent.name.removeprefix(_PREFIX))
    layout = {"shape": piece.shape, "dtype": piece.dtype, "chunk_rows": piece.chunk_rows}
    return {"generation": generation, **layout}


def _pieces(path: Path, root: dict[str, Any]) -> dict[str, tuple[Piece, ...]]:
    def piece(name: str, generation: int, shape: list[int], dtype: str, chunk_rows: int) -> Piece:
        return Piece(Draft(path, generation).folder / name, tuple(shape), dtype, chunk_rows)

    return {
        name: tuple(piece(name, **each) for each in listed)
        for name, listed in root["arrays"].items()
    }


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
        manifest = Manifest(**root["manifest"])
        return StoredIndex(folder, int(root["generation"]), manifest, _pieces(folder, root))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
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
def new_generation(path: Path, overwrite: bool) -> Iterator[Draft]:
    """Room to write in. On the way out, all that the root does not name is removed."""
    existed = path.exists()
    path.mkdir(parents=True, exist_ok=True)
    with exclusive(path, path):
        current = require_free(path, overwrite)
        draft = Draft(path, current + 1)
        try:
            if current == 0:
                _write_group(path)  # marks the folder as ours, should this process be killed
            _remove_unnamed(path)
            draft.scratch.folder.mkdir(exist_ok=True)
            draft.folder.mkdir(exist_ok=True)
            _write_group(draft.folder)
            yield draft
        finally:
            _remove_unnamed(path)
            if os.listdir(path) in ([], ["zarr.json"]) and current == 0:
                (path / "zarr.json").unlink(missing_ok=True)
                if not existed:
                    path.rmdir()


def _remove_unnamed(path: Path) -> None:
    named = set()
    if "manifest" in (_read_root(path) or {}):
        try:
            named = {each.folder for pieces in open_index(path).pieces.values() for each in pieces}
        except DamagedIndexError:  # its arrays stay until something replaces it
            return
    for entry in path.iterdir():
        if _WRITTEN_BY_US.fullmatch(entry.name) and entry.is_dir():
            in_use = any(folder.parent == entry for folder in named)
            for folder in set(entry.iterdir()) - named if in_use else [entry]:
                shutil.rmtree(folder, ignore_errors=True)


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
