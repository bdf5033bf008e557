"""The stored index: a Zarr group whose root holds the manifest, and names every array's pieces."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ..errors import DamagedIndexError, InputError
from .arrays import Arrays
from .blocks import Blocks
from .files import PathLike, Place, exists, place_of, write_file
from .journal import key_of
from .pieces import Piece

FORMAT_VERSION = 1
PREFIX = "annforge-"


@dataclass(frozen=True)
class Manifest:
    """How an index was built. The last three fields are filled in as the job ends."""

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
    job: str = ""  # the key of the job that made it
    search: dict[str, Any] = field(default_factory=dict)  # settings that meet a recall target
    statistics: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def metric(self) -> str:
        return self.params["metric"]

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.rows, self.block_rows)


@dataclass(frozen=True)
class StoredIndex:
    path: Place
    generation: int
    manifest: Manifest
    pieces: Mapping[str, tuple[Piece, ...]]

    @property
    def arrays(self) -> Arrays:
        return Arrays(self.pieces, self.manifest.blocks)

    @property
    def identity(self) -> str:
        return f"{self.manifest.job}-{self.generation}-{key_of(self.manifest.search)[:8]}"

    def commit(self) -> None:
        """Make this the index, in one step."""
        arrays = {name: list(map(_described, pieces)) for name, pieces in self.pieces.items()}
        manifest = asdict(self.manifest)
        write_group(self.path, generation=self.generation, manifest=manifest, arrays=arrays)


def _described(piece: Piece) -> dict[str, Any]:
    generation = int(piece.folder.parent.name.removeprefix(PREFIX))
    layout = {"shape": piece.shape, "dtype": piece.dtype, "chunk_rows": piece.chunk_rows}
    return {"generation": generation, **layout}


def _pieces(path: Place, root: dict[str, Any]) -> dict[str, tuple[Piece, ...]]:
    def piece(name: str, generation: int, shape: list[int], dtype: str, chunk_rows: int) -> Piece:
        return Piece(path / f"{PREFIX}{generation}" / name, tuple(shape), dtype, chunk_rows)

    return {
        name: tuple(piece(name, **each) for each in listed)
        for name, listed in root["arrays"].items()
    }


def open_index(path: PathLike | Place) -> StoredIndex:
    folder = place_of(path)
    if not exists(folder):
        raise InputError(f"{folder} does not exist; give the path of an index, or build one")
    root = read_root(folder)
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


def write_group(folder: Place, **contents: Any) -> None:
    attributes = {"annforge": {"format_version": FORMAT_VERSION, **contents}}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_file(folder / "zarr.json", json.dumps(group, indent=2, allow_nan=False).encode())


def read_root(folder: Place) -> dict[str, Any] | None:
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
