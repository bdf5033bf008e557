"""Which rows of a source an extend has to add, when the index holds some of them already."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

from ...errors import InputError, notice
from ...runtime.runner import Runner
from ...storage.files import is_within, location_of
from ...storage.index import StoredIndex
from ...storage.provenance import FileRows, IndexedRows, files_of_format_1, indexed_rows, ranges_of
from ...storage.sources import Source
from ..originals import matches
from .compare import Comparison, same_rows


@dataclass(frozen=True)
class NewRows:
    """A job file's extend is `scheduled`: it meets the same files again, whatever their names.

    A plain extend with one file passes over it only if that was the last to be added.
    """

    index: StoredIndex
    source: Source
    ids: Source | None
    scheduled: bool

    def among(self, files: Sequence[FileRows], runner: Runner) -> list[FileRows]:
        history, taken = self._history(), self._taken_in_format_1()
        paths = {file.path for file in files}
        gone = {path: indexed for path, indexed in history.items() if path not in paths}
        pairs = [(file, history[file.path]) for file in files if file.path in history]
        if self.scheduled:
            by_length: dict[int, list[list[IndexedRows]]] = {}
            for indexed in gone.values():
                by_length.setdefault(sum(each.file.rows for each in indexed), []).append(indexed)
            unknown = (file for file in files if not (file.path in history or file.path in taken))
            pairs += [(file, each) for file in unknown for each in by_length.get(file.rows, ())]
        for file, indexed in self._matching(pairs, runner):
            if indexed[0].file.path == file.path or gone.pop(indexed[0].file.path, []):
                taken[file.path] = indexed[-1].file.stop
        changed = [file.path for file in files if file.path in history and file.path not in taken]
        if changed and taken:
            raise InputError(
                f"{changed[0]} has changed since its rows were added to {self.index.path}, and an "
                "extend only adds rows; restore that file, or build the index again"
            )
        new = [replace(file, start=taken.get(file.path, 0)) for file in files]
        self._tell(sum(taken.values()), sum(file.rows for file in new), list(gone))
        return [file for file in new if file.rows]

    @property
    def _first_record(self) -> int:
        one_file = [part.path for part in self.source.parts] == [self.source.path]
        return -1 if one_file and not self.scheduled else 0

    def _history(self) -> dict[str, list[IndexedRows]]:
        """For each path, what the index took from the file that was there last."""
        records, found = self.index.manifest.sources, dict[str, list[IndexedRows]]()
        firsts = accumulate((record["rows"] for record in records), initial=0)
        for record, first in list(zip(records, firsts, strict=False))[self._first_record :]:
            if record["path"] and record["array"] == self.source.array:
                for indexed in indexed_rows(record, first):
                    earlier = found.get(indexed.file.path, []) if indexed.file.start else []
                    found[indexed.file.path] = [*earlier, indexed]
        return found

    def _taken_in_format_1(self) -> dict[str, int]:
        taken: dict[str, int] = {}
        for record in self.index.manifest.sources[self._first_record :]:
            here = record["path"], record["array"]
            if "contents" not in record and here == (str(self.source.path), self.source.array):
                files = files_of_format_1(record, self.source)
                if files and matches(record, self.source, ranges_of(self.source, files)):
                    taken |= {file.path: file.stop for file in files}
        return taken

    def _matching(
        self, pairs: Sequence[tuple[FileRows, list[IndexedRows]]], runner: Runner
    ) -> Iterator[tuple[FileRows, list[IndexedRows]]]:
        """The files that begin with the rows that they are paired with."""
        pairs = [(file, indexed) for file, indexed in pairs if indexed[-1].file.stop <= file.stop]
        firsts = [first for first, _ in ranges_of(self.source, (file for file, _ in pairs))]
        doubts = [
            (number, Comparison(firsts[number] + each.file.start, each))
            for number, (file, indexed) in enumerate(pairs)
            if replace(indexed[-1].file, start=0) != file
            for each in indexed
        ]
        same = same_rows(runner, self.index, self.source, self.ids, [each for _, each in doubts])
        differing = {number for (number, _), equal in zip(doubts, same, strict=True) if not equal}
        return (pair for number, pair in enumerate(pairs) if number not in differing)

    def _tell(self, old: int, new: int, gone: list[str]) -> None:
        if old and new:
            notice(
                f"the index has {old:,} rows of {self.source.name} already, so {new:,} are added"
            )
        folder = self.source.path
        gone = [path for path in gone if folder and is_within(location_of(path), folder)]
        if old and gone:
            notice(
                f"{len(gone):,} files, such as {gone[0]}, are gone; their rows stay in the index"
            )
