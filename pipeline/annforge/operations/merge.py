"""One index from several: by copying where they share their training, and else by building."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

from ..errors import InputError, MissingSourceError
from ..indexes import kind_named
from ..runtime.plan import Plan, Stage
from ..runtime.runner import Runner
from ..stages.job import Job
from ..stages.unshuffle import Unshuffled
from ..storage.drafts import Draft, require_free
from ..storage.files import Location, PathLike, is_within, location_of
from ..storage.ids import Ids
from ..storage.index import Manifest, StoredIndex, open_index
from ..storage.provenance import held_in, is_untouched
from ..storage.scratch import Scratch
from ..storage.sources import Joined, Source
from .compare import cases_of, same_rows
from .originals import compared, locate_sources
from .writer import WriteOptions, Writer, params_of


class Merger(Writer):
    def __init__(
        self, out: PathLike, inputs: Sequence[tuple[PathLike, Sequence[Any]]], options: WriteOptions
    ) -> None:
        """Each input is an index, and any of its sources that are not where its manifest says."""
        self.path, self.options, self._notices = location_of(out), options, []
        self._indexes = _compatible([open_index(path) for path, _ in inputs])
        self._given = {location_of(path): sources for path, sources in inputs}
        self._largest = max(self._indexes, key=lambda index: index.manifest.rows)
        manifest = self._largest.manifest
        self._kind, self._params, self._seed = (
            kind_named(manifest.kind),
            params_of(manifest),
            manifest.seed,
        )
        for index in self._indexes:
            if index.path == self.path:
                self._replaces = index
                require_free(self.path, options.overwrite)
            elif is_within(self.path, index.path):
                raise InputError(f"{self.path} would be inside {index.path}; choose another path")
        self._ids = Joined([Ids(each).source() for each in self._indexes]) if manifest.ids else None
        self._direct = self._kind.can_merge_by_copy(self._indexes)
        self._originals: dict[Location, Source] = {}

    def prepare(self, runner: Runner) -> None:
        super().prepare(runner)
        if self.finished:
            return
        if not self._kind.lossless and not self._direct:
            for index in self._indexes:
                if not self._kind.stored_vectors(index):
                    self._find_originals(index, runner)
        self._source = self._readable(Draft.imagined(self.path).workspace.scratch)[0]
        if not self._direct:
            self._params = self._params.adding_rows()
            self._params = self._kind.resolve_defaults(self._params, self._source, self._notices)

    def _find_originals(self, index: StoredIndex, runner: Runner) -> None:
        given, records = self._given[index.path], index.manifest.sources
        with suppress(MissingSourceError):
            sources = locate_sources(index, given)
            firsts = accumulate((source.rows for source in sources), initial=0)
            cases = [
                case
                for record, first in zip(records, firsts, strict=False)
                if given or not is_untouched(record)
                for case in cases_of(held_in(record), first)
            ]
            if all(same_rows(runner, index, Joined(sources), None, cases)):
                self._originals[index.path] = Joined(list(map(compared, records, sources)))
                return
        self._notices.append(
            f"the source of {index.path} is gone or has changed, so its rows are "
            "encoded again from their codes, which costs recall"
        )

    def _readable(self, scratch: Scratch) -> tuple[Source, list[Stage]]:
        """The best vectors at hand."""
        parts, sorting = list[Source](), list[Stage]()
        for index in self._indexes:
            manifest = index.manifest
            if vectors := self._kind.stored_vectors(index):
                parts.append(vectors)
            elif index.path in self._originals:
                parts.append(self._originals[index.path])
            else:
                dtype = manifest.dtype if self._kind.lossless or self._direct else "float32"
                shape, prefix = (manifest.rows, manifest.dim), f"input-{len(sorting)}"
                parts.append(own := Unshuffled(str(index.path), shape, dtype, scratch, prefix))
                sorting += [own.stage(partial(self._kind.entries, index))] * (not self._direct)
        return Joined(parts), sorting

    def _stamps(self) -> Any:
        return list(self._originals)

    def _identity(self) -> list[Any]:
        return [
            (index.path, index.identity, len(self._given[index.path])) for index in self._indexes
        ]

    def _inputs(self) -> list[Location]:
        return [index.path for index in self._indexes]

    def _plan(self, job: Job) -> Plan:
        if not self._direct:
            return self._kind.merge_by_rebuild(self._params, job, self._indexes[0])
        return self._kind.merge_by_copy(self._params, job, self._indexes)

    def _sources(self) -> list[dict[str, Any]]:
        return [source for index in self._indexes for source in index.manifest.sources]

    def _inherited(self) -> list[Manifest]:
        kept = self._kind.keeps_first(self._indexes[0], self._source.rows)
        return [index.manifest for index in self._indexes[: None if self._direct else int(kept)]]


def _compatible(indexes: list[StoredIndex]) -> list[StoredIndex]:
    """Those that have rows, once it is sure that they can be one index."""
    filled = [index for index in indexes if index.manifest.rows]
    if not filled:
        raise InputError("there are no rows to merge; name indexes that have some")
    first, wanted = filled[0], _traits(filled[0].manifest)
    for index in indexes:
        for trait, value in _traits(index.manifest).items():
            if value != wanted[trait] and (index.manifest.rows or trait != "ids"):
                raise InputError(
                    f"the indexes differ in {trait}: {first.path} has {wanted[trait]}, and "
                    f"{index.path} has {value}; build one of them again to match"
                )
    return filled


def _traits(manifest: Manifest) -> dict[str, Any]:
    power = f" with p = {manifest.params['metric_arg']:g}" if manifest.metric == "minkowski" else ""
    ids = manifest.ids or "row numbers"
    return {
        "kind": manifest.kind,
        "metric": manifest.metric + power,
        "width": manifest.dim,
        "ids": ids,
    }
