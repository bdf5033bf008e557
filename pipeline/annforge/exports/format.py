"""What an export format provides. Its tasks stream from the stored index."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from ..errors import InputError, MissingSourceError, notice
from ..indexes import kind_named
from ..kernels.arrays import Host
from ..runtime.plan import Plan
from ..settings import Settings
from ..storage.blocks import overlaps
from ..storage.columns import STRING_IDS, id_columns
from ..storage.costs import FREE, Cost
from ..storage.export_folder import ExportFolder, Staging
from ..storage.files import Location
from ..storage.ids import Ids
from ..storage.index import Manifest, StoredIndex
from ..storage.requests import concurrently, read_ahead
from ..storage.results import npy_header
from ..storage.scratch import Scratch
from ..storage.sources import Source
from ..storage.workspaces import Workspace
from . import id_map
from .engines.engine import Engine
from .parts import Contents, size_of
from .parts import Files as Files
from .parts import Part as Part
from .writing import write_stages

_ID_FILES = {id_map.ARRAY, id_map.TEXT, id_map.OFFSETS}


class ExportOptions(Settings):
    id_map: Literal["array", "compact"] = Field(
        "array", description="How an export holds string ids: padded in ids.npy, or end to end."
    )


Options = TypeVar("Options", bound=ExportOptions)


@dataclass(frozen=True)
class Export:
    """What every task of an export is given."""

    index: StoredIndex
    scratch: Scratch
    staging: Staging | None = None  # where its files go. The gate writes none.
    settings: Mapping[str, Any] = field(default_factory=dict)  # for its engine, if not the usual
    chosen: Collection[str] = ()  # the options that the user has set, which no gate changes
    originals: Callable[[], Source] | None = None  # the vectors, for an index that lacks them
    is_built: bool = True  # False: the index is only described, so nothing can be read of it
    part: str = ""  # its folder, if it is one of several
    earlier_stages: int = 0  # of the other parts, in the plan that they share
    id_spans: Mapping[str, Host] = field(default_factory=dict)  # of a compact id map, by part

    @classmethod
    def described(cls, index: StoredIndex, folder: Location) -> Export:
        """For estimates. A statistic that the index does not have yet gets a likely value."""
        manifest, kind = index.manifest, kind_named(index.manifest.kind)
        likely = kind.usual_statistics(kind.params(**manifest.params), manifest.rows)
        likely |= {"longest_id": id_columns("text")[STRING_IDS].width}
        manifest = replace(manifest, statistics=likely | manifest.statistics)
        staging = Staging(ExportFolder(folder, "", index.path, False), Workspace(folder, ""))
        return cls(replace(index, manifest=manifest), Scratch(folder), staging, is_built=False)

    @property
    def folder(self) -> Location:
        assert self.staging
        return self.staging.files / self.part if self.part else self.staging.files

    def vectors(self) -> Source:
        stored = kind_named(self.manifest.kind).stored_vectors(self.index)
        if not (stored or self.originals):
            raise MissingSourceError(f"{self.index.path} lacks its vectors; export it in its build")
        return stored or self.originals()  # type: ignore[misc]

    @property
    def manifest(self) -> Manifest:
        return self.index.manifest

    def stream(
        self, names: Sequence[str], start: int, stop: int
    ) -> Iterator[tuple[int, int, list[Host]]]:
        """Some columns, read ahead: each range of rows that a chunk of the first has, and them."""
        arrays, where = self.index.arrays, self.index.path
        segments, ranges = arrays.segments[names[0]], list[tuple[int, int]]()
        for number, first, last in overlaps(arrays.lengths(names[0]), start, stop):
            shift = (ranges[-1][1] if ranges else start) - first
            ranges += [
                (a + shift, b + shift) for a, b in segments[number].chunks.cover(first, last)
            ]

        def read(rows: tuple[int, int]) -> tuple[int, int, list[Host]]:
            return *rows, concurrently(lambda name: arrays.read(name, *rows), names, where)

        held = sum(max(each.file_bytes for each in arrays.segments[name]) for name in names)
        return read_ahead(read, ranges, where, held)

    def column(self, name: str, convert: Callable[[Host], Host] = np.asarray) -> Contents:
        return partial(_converted, self, name, convert)

    def rows_part(self, row_bytes: int, contents: Contents, *read: str, work: Cost = FREE) -> Part:
        """`read` names the columns that it is made from."""
        part = Part.of_rows(self.manifest.rows, row_bytes, contents)
        return part.reading(self.index, *read, work=work)

    def npy_parts(
        self, shape: tuple[int, ...], dtype: str, contents: Contents, *read: str
    ) -> list[Part]:
        row_bytes = math.prod(shape) // self.manifest.rows * np.dtype(dtype).itemsize
        return [Part.of(npy_header(shape, dtype)), self.rows_part(row_bytes, contents, *read)]

    @property
    def ids(self) -> Ids:
        return Ids(self.index)

    def shown_ids(self, start: int, stop: int) -> Iterator[Host]:
        return id_map.shown_ids(self.index, start, stop)

    def id_files(self, options: ExportOptions, only_text: bool = False) -> Files:
        """For an engine that knows rows only by position, or has a place for integers alone."""
        if self.ids.are_row_numbers or (only_text and not self.ids.are_text):
            return {}
        if self.ids.are_text and options.id_map == "compact":
            return id_map.compact_files(self.index, self.id_spans.get(self.part))
        return id_map.array_files(self.index)

    def write_stages(
        self, name: str, files: Files, peak: int, before: Plan = (), on_device: bool = False
    ) -> Plan:
        """The stages `before`, and then those that write these files."""
        if files.keys() & _ID_FILES:
            peak = max(peak, 4 * self.manifest.block_rows * self.ids.shown_dtype.itemsize)
        assert self.staging
        files = {f"{self.part}/{file}".lstrip("/"): parts for file, parts in files.items()}
        return write_stages(before, name, self.staging, files, peak, on_device, self.earlier_stages)


def _converted(
    export: Export, name: str, convert: Callable[[Host], Host], start: int, stop: int
) -> Iterator[Host]:
    return (convert(rows) for _, _, (rows,) in export.stream([name], start, stop))


class Footprint(NamedTuple):
    file_bytes: int
    serving_bytes: int  # the RAM that the engine needs for the index and its ids, beside its own


def unbuilt(manifest: Manifest) -> Export:
    return Export.described(StoredIndex(Path(), 0, manifest, {}), Path())


class Format(ABC, Generic[Options]):
    name: str
    kinds: tuple[str, ...]
    options: type[Options]
    most_rows: int
    is_searched = True

    def check(self, manifest: Manifest, options: Options) -> None:
        """Refuse what the format cannot hold. This runs before the index is built."""
        if manifest.kind not in self.kinds:
            wanted = " or ".join(self.kinds)
            raise InputError(f"a {manifest.kind} index cannot become {self.name}; build {wanted}")
        if manifest.rows > self.most_rows:
            raise InputError(
                f"{self.name} holds at most {self.most_rows:,} rows, not {manifest.rows:,}; "
                "make parts with split"
            )
        if options.id_map == "compact" and manifest.ids != "text":
            notice("id_map has no effect, since the ids are not strings")

    def engine(self, export: Export, options: Options) -> Engine | None:
        """How the export will be searched, unless it is not for searching."""
        return None

    def tuning_grid(self, manifest: Manifest) -> list[list[dict[str, Any]]]:
        """The options that `tune` weighs. Within a list, each is smaller and less precise."""
        return [[{}]]

    def resolving(self, index: StoredIndex, options: Options) -> Callable[[], Options] | None:
        """A task that chooses options by a few of the rows, if there are any to choose."""
        return None

    @abstractmethod
    def files(self, export: Export, options: Options) -> Files: ...

    @abstractmethod
    def plan(self, export: Export, options: Options) -> Plan:
        """The stages that write those files. Listing them reads none of the index's rows."""

    def sizes(self, manifest: Manifest, options: Options) -> dict[str, int]:
        """Of each file. The index need not be built yet."""
        files = self.files(unbuilt(manifest), options)
        return {name: size_of(parts) for name, parts in files.items()}

    def footprint(self, manifest: Manifest, options: Options) -> Footprint:
        sizes = self.sizes(manifest, options)
        mapping = sum(sizes.pop(name, 0) for name in _ID_FILES)  # which a server soon has all of
        held = self.serving_bytes(unbuilt(manifest).manifest, options, sizes)
        return Footprint(sum(sizes.values()) + mapping, held + mapping)

    def serving_bytes(self, manifest: Manifest, options: Options, sizes: dict[str, int]) -> int:
        """Unless a format knows better, its engine holds the files as they are."""
        return sum(sizes.values())

    @abstractmethod
    def how_to_open(self, folder: Location, manifest: Manifest, settings: Mapping[str, Any]) -> str:
        """Python that opens the export in its engine and searches it."""

    def ranks_by_score(self, metric: str) -> bool:
        """Whether the engine gives its best results the greatest values, and not the least."""
        return metric == "ip"

    def lines_to_compare_parts(self, metric: str) -> str:
        """Python that makes the `distances` from the part in `folder` like those of the others."""
        return ""

    def snippet(
        self, folder: Location, manifest: Manifest, settings: Mapping[str, Any], written: Location
    ) -> str:
        """The same, and then the lines that turn the results into the user's own ids."""
        code = self.how_to_open(folder, manifest, settings)
        return code + id_map.mapping_lines(folder, written, manifest)
