"""The stored index: a Zarr group whose root holds the manifest and lists the arrays' segments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate
from typing import Any

from ..errors import DamagedIndexError, InputError
from .arrays import Arrays
from .blocks import Blocks
from .files import Location, PathLike, exists, location_of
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
from .segments import REPAIR, Segment

_HOW_IT_WAS_MADE = ("sources", "built_by", "notices", "job", "seconds", "memory", "table")
_SHARED_BY_PARTS = "sources", "search"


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
    attributes: dict[str, str] = field(default_factory=dict)  # the type of each
    table: dict[str, Any] = field(default_factory=dict)  # how rows are chosen from the sources
    parts: list[dict[str, Any]] = field(default_factory=list)  # the value and the rows of each
    statistics: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def metric(self) -> str:
        return self.params["metric"]

    @property
    def source_rows(self) -> int:
        """The good rows of all its sources, whether or not it holds them."""
        return sum(source["rows"] for source in self.sources)

    @property
    def largest_part(self) -> Manifest:
        """As far as that is known from the whole, whose parameters are those of this part."""
        return (
            replace(self, rows=max(p["rows"] for p in self.parts), parts=[]) if self.parts else self
        )

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.rows, self.block_rows)


@dataclass(frozen=True)
class StoredIndex:
    """One that has parts holds their rows in turn. Each part is an index too."""

    path: Location
    generation: int
    manifest: Manifest
    segments: Mapping[str, tuple[Segment, ...]]
    format_version: int = FORMAT_VERSION
    parts: tuple[StoredIndex, ...] = ()

    @classmethod
    def of_parts(cls, manifest: Manifest, parts: Sequence[StoredIndex]) -> StoredIndex:
        segments = dict[str, tuple[Segment, ...]]()
        for part in parts:
            segments |= {name: segments.get(name, ()) + own for name, own in part.segments.items()}
        shared: dict[str, Any] = {name: getattr(manifest, name) for name in _SHARED_BY_PARTS}
        parts = tuple(replace(each, manifest=replace(each.manifest, **shared)) for each in parts)
        generation = max(part.generation for part in parts)
        return cls(parts[0].path, generation, manifest, segments, parts=parts)

    @property
    def part_edges(self) -> list[int]:
        """The row at which each part starts, and the last one ends."""
        return list(accumulate((each.manifest.rows for each in self.parts or [self]), initial=0))

    @property
    def arrays(self) -> Arrays:
        return Arrays(self.segments, self.manifest.blocks)

    @property
    def all_segments(self) -> list[Segment]:
        return [segment for of_array in self.segments.values() for segment in of_array]

    @property
    def generation_folders(self) -> list[Location]:
        return list(dict.fromkeys(segment.folder.parent for segment in self.all_segments))

    @property
    def identity(self) -> str:
        """A hash of the contents, as far as the segments have checksums."""
        manifest, segments = self.manifest, self.segments.items()
        by_job = f"{manifest.job}-{self.generation}-{key_of(manifest.search)[:8]}"
        checksums = {name: [segment.checksums for segment in each] for name, each in segments}
        if not any(map(any, checksums.values())):
            return by_job
        facts = {
            name: each for name, each in vars(manifest).items() if name not in _HOW_IT_WAS_MADE
        }
        skipped = [(source["rows"], source["skipped"]) for source in manifest.sources]
        return key_of(facts, skipped, checksums, all(map(all, checksums.values())) or by_job)

    @property
    def rows_identity(self) -> str:
        """The same, whatever search settings a gate has stored."""
        return self.with_search({}).identity

    def with_search(self, settings: dict[str, Any]) -> StoredIndex:
        parts = tuple(part.with_search(settings) for part in self.parts)
        return replace(self, manifest=replace(self.manifest, search=settings), parts=parts)

    def is_current(self) -> bool:
        """Whether no other job has replaced it since it was opened."""
        found = find_index(self.path)
        return bool(
            found and found.segments == self.segments and found.generation == self.generation
        )

    def commit(self) -> None:
        """Make this the index, in one step. Its segments must be on the disk already."""
        write_group(self.path, **self._described())

    def _described(self) -> dict[str, Any]:
        described = {"generation": self.generation, "manifest": asdict(self.manifest)}
        if not self.parts:
            arrays = {name: list(map(_described, each)) for name, each in self.segments.items()}
            return described | {"arrays": arrays}
        own = (replace(each, manifest=replace(each.manifest, sources=[])) for each in self.parts)
        return described | {"parts": [part._described() for part in own]}


def open_index(path: PathLike | Location) -> StoredIndex:
    folder = location_of(path)
    if index := find_index(folder):
        return index
    if not exists(folder):
        raise InputError(f"{folder} does not exist; give the path of an index, or build one")
    if is_marked(folder):
        raise InputError(f"the build of {folder} has not finished; wait for it, or run it again")
    raise InputError(f"{folder} is not an annforge index; give the INDEX path of a build")


def find_index(folder: Location) -> StoredIndex | None:
    """The index in a folder, or None if no build there has finished."""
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
        index = _index_of(folder, root, root["format_version"])
        if whole and (index.format_version > 1 or _adds_up(index)):
            return index
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise damaged


def _index_of(folder: Location, described: dict[str, Any], version: int) -> StoredIndex:
    manifest = Manifest(**described["manifest"])
    if manifest.parts:
        parts = [_index_of(folder, each, version) for each in described["parts"]]
        return StoredIndex.of_parts(manifest, parts)
    generation, segments = int(described["generation"]), _segments(folder, described)
    return StoredIndex(folder, generation, manifest, segments, version)


def _adds_up(index: StoredIndex) -> bool:
    """Format 1 has no checksum, but its row counts must agree. Its list of columns is final."""
    rows, by_row = index.manifest.rows, ("vectors", "graph", "ids", "names", "list_rows", "codes")
    lengths = (sum(index.arrays.lengths(name)) for name in by_row if name in index.segments)
    return {*lengths, index.manifest.source_rows} == {rows}


def _described(segment: Segment) -> dict[str, Any]:
    layout = {"shape": segment.shape, "dtype": segment.dtype, "chunk_rows": segment.chunk_rows}
    generation = generation_of(segment.folder.parent)
    return {"generation": generation, **layout, "checksums": segment.checksums}


def _segments(path: Location, root: dict[str, Any]) -> dict[str, tuple[Segment, ...]]:
    def segment(name: str, generation: int, shape: list[int], **layout: Any) -> Segment:
        return Segment(generation_folder(path, generation) / name, tuple(shape), **layout)

    return {
        name: tuple(segment(name, **each) for each in listed)
        for name, listed in root["arrays"].items()
    }
