"""The stored index: a Zarr group whose root holds the manifest, and names every array's pieces."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ..errors import DamagedIndexError, InputError
from .arrays import Arrays
from .blocks import Blocks
from .files import PathLike, Place, exists, place_of
from .groups import (
    FORMAT_VERSION,
    generation_folder,
    generation_of,
    generations_in,
    is_marked,
    read_group,
    write_group,
)
from .journal import key_of
from .pieces import REPAIR, Piece

_HOW_IT_WAS_MADE = ("sources", "built_by", "notices", "job", "seconds", "memory")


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
    format_version: int = FORMAT_VERSION

    @property
    def arrays(self) -> Arrays:
        return Arrays(self.pieces, self.manifest.blocks)

    @property
    def generation_folders(self) -> list[Place]:
        folders = (piece.folder.parent for pieces in self.pieces.values() for piece in pieces)
        return list(dict.fromkeys(folders))

    @property
    def identity(self) -> str:
        """It follows from the contents, as far as the pieces have checksums."""
        known, pieces = self.manifest, self.pieces.items()
        by_job = f"{known.job}-{self.generation}-{key_of(known.search)[:8]}"
        checksums = {name: [piece.checksums for piece in own] for name, own in pieces}
        if not any(map(any, checksums.values())):
            return by_job
        facts = {name: each for name, each in vars(known).items() if name not in _HOW_IT_WAS_MADE}
        skipped = [(source["rows"], source["skipped"]) for source in known.sources]
        return key_of(facts, skipped, checksums, all(map(all, checksums.values())) or by_job)

    def is_current(self) -> bool:
        """Whether no other job has replaced it since it was opened."""
        found = find_index(self.path)
        return bool(found and found.pieces == self.pieces and found.generation == self.generation)

    def commit(self) -> None:
        """Make this the index, in one step. Its pieces must be on the disk already."""
        arrays = {name: list(map(_described, pieces)) for name, pieces in self.pieces.items()}
        manifest = asdict(self.manifest)
        write_group(self.path, generation=self.generation, manifest=manifest, arrays=arrays)


def open_index(path: PathLike | Place) -> StoredIndex:
    folder = place_of(path)
    if index := find_index(folder):
        return index
    if not exists(folder):
        raise InputError(f"{folder} does not exist; give the path of an index, or build one")
    if is_marked(folder):
        raise InputError(f"the build of {folder} has not finished; wait for it, or run it again")
    raise InputError(f"{folder} is not an annforge index; give the INDEX path of a build")


def find_index(folder: Place) -> StoredIndex | None:
    """None if no build there has finished."""
    root, whole = read_group(folder)
    damaged = DamagedIndexError(f"{folder / 'zarr.json'} is missing or damaged; {REPAIR}")
    if root is None:
        if any(is_marked(generation_folder(folder, each)) for each in generations_in(folder)):
            raise damaged
        return None
    version = root.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this annforge reads up to "
            f"{FORMAT_VERSION}; upgrade annforge"
        )
    if whole and root.keys() <= {"format_version", "checksum"}:
        return None
    try:
        manifest, pieces = Manifest(**root["manifest"]), _pieces(folder, root)
        index = StoredIndex(
            folder, int(root["generation"]), manifest, pieces, root["format_version"]
        )
        if whole and _adds_up(index):
            return index
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise damaged


def _adds_up(index: StoredIndex) -> bool:
    """A manifest of format 1 has no checksum, but its counts of rows must agree."""
    rows, by_row = index.manifest.rows, ("vectors", "graph", "ids", "names", "list_rows", "codes")
    lengths = (sum(index.arrays.lengths(name)) for name in by_row if name in index.pieces)
    return {*lengths, sum(source["rows"] for source in index.manifest.sources)} == {rows}


def _described(piece: Piece) -> dict[str, Any]:
    layout = {"shape": piece.shape, "dtype": piece.dtype, "chunk_rows": piece.chunk_rows}
    generation = generation_of(piece.folder.parent)
    return {"generation": generation, **layout, "checksums": piece.checksums}


def _pieces(path: Place, root: dict[str, Any]) -> dict[str, tuple[Piece, ...]]:
    def piece(name: str, generation: int, shape: list[int], **layout: Any) -> Piece:
        return Piece(generation_folder(path, generation) / name, tuple(shape), **layout)

    return {
        name: tuple(piece(name, **each) for each in listed)
        for name, listed in root["arrays"].items()
    }
