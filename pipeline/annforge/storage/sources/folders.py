"""Finds the files that a folder or a glob holds, in the same way on a disk and in a bucket."""

from __future__ import annotations

import errno
import fnmatch
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from ..files import Location
from ..remote import Remote
from ..requests import concurrently
from .choice import some_of
from .datasets import listed_files, require_outside_tables, table_kind, tables_above
from .formats import SPARE_SUFFIXES, SUFFIXES, signed_format, suffix_of
from .outputs import is_output_folder

WILDCARD = re.compile(r"[*?[]")
_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}
# What writers and file managers leave beside the data, and nobody takes for data.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_)?metadata|\..*\.crc|\.DS_Store|\.git(\w*)|.*_\$folder\$", re.DOTALL
)
# Hive, Athena, Spark and pandas' users end a Parquet file's name in these ways too.
_NO_SUFFIX = re.compile(r"|\.(c\d+|snappy|gzip|zstd|lz4|brotli)")
_BROKEN = -1  # the size of a link to nothing, a pipe or a device
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
_HIDDEN = "names that start with . or _"
_NOT_READ = "files of a kind that is not read"
OUTPUT = "annforge's own output"


class Entry(NamedTuple):
    path: Location
    size: int | None  # None for a folder


def entry_at(path: Location) -> Entry | None:
    """Only what is absent gives None: storage that fails or refuses says so."""
    if isinstance(path, Remote):
        head = path.head()
        if not (head and head["size"]) and path.is_dir():  # a folder may have an empty marker
            return Entry(path, None)
        return Entry(path, head["size"]) if head else None
    try:
        found = path.stat()
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return None
    if not (stat.S_ISDIR(found.st_mode) or stat.S_ISREG(found.st_mode)):
        raise InputError(f"{path} is not a regular file; save what it holds to one first")
    return Entry(path, None if stat.S_ISDIR(found.st_mode) else found.st_size)


class Walk:
    """One search for files. It keeps note of those that it passes over."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self._listed = dict[Location, dict[str, Entry]]()
        self._signed = cache(signed_format)
        self._tables = dict[Location, str]()
        self._spare = list[Location]()  # of formats that are read only if there is no other
        self.passed = defaultdict[str, dict[Location, None]](dict)  # by reason

    def notices(self) -> list[str]:
        found = []
        for reason, paths in self.passed.items():
            names = some_of([str(path) for path in in_order(list(paths))])
            found.append(f"passed over, as {reason}: {names}")
        return found

    def pass_over(self, path: Location, reason: str) -> None:
        if not _BOOKKEEPING.fullmatch(path.name):
            self.passed[reason][path] = None

    def is_zarr(self, folder: Location) -> bool:
        return not _ZARR_MARKS.isdisjoint(self._entries(folder))

    def is_store(self, found: Location) -> bool:
        """Whether a path that the walk gave is a Zarr store, as any folder among them is."""
        return found in self._listed

    def listed(self) -> list[Location] | None:
        """The root's files, if it has a log or a list of them."""
        return listed_files(self.root, self._entries(self.root))

    def in_folder(self) -> list[Location]:
        """The files and Zarr stores in and below the root."""
        self._tables |= tables_above(self.root)
        return self._chosen(list(self._within(self.root, ())))

    def in_glob(self) -> list[Location]:
        folder, parts = self.root, list[str]()
        while WILDCARD.search(str(folder)) and folder.parent != folder:
            folder, parts = folder.parent, [folder.name, *parts]
        if not (start := entry_at(folder)) or start.size is not None:
            return []
        self._tables |= tables_above(folder)
        matches = dict(self._matching(start, parts, ()))
        outermost = [each for each in matches if not _has_parent_in(each.path, matches)]
        found = [file for each in outermost for file in self._take(each, matches[each])]
        if not (found or self._spare) and not any(each.size is None for each in outermost):
            # They were asked for by name, so each gets a reader, or the reason why it has none.
            self.passed.pop(_NOT_READ, None)
            found = [each.path for each in outermost if each.size]
        return self._chosen(found)

    def _entries(self, folder: Location) -> dict[str, Entry]:
        if folder not in self._listed:
            entries = _objects(folder) if isinstance(folder, Remote) else _files(folder)
            self._listed[folder] = {each.path.name: each for each in entries}
        return self._listed[folder]

    def _look_ahead(self, entries: dict[str, Entry]) -> None:
        """In a bucket, asks side by side for what the walk will want to know of these."""

        def look(entry: Entry) -> None:
            if entry.size is None:
                self._entries(entry.path)
            else:
                self._signed(entry.path)

        unknown = (
            each
            for name, each in entries.items()
            if not _is_hidden(name)
            and (each.size is None or (each.size and _NO_SUFFIX.fullmatch(suffix_of(name))))
        )
        if isinstance(self.root, Remote):
            concurrently(look, unknown, self.root)

    def _matching(
        self, entry: Entry, parts: list[str], above: tuple[str, ...]
    ) -> Iterator[tuple[Entry, tuple[str, ...]]]:
        """`above` holds the real paths of the folders that led here."""
        if not parts or (parts == ["**"] and entry.size is None):
            yield entry, above
            return
        if entry.size is not None or not (above := self._entered(entry.path, above)):
            return
        part, *rest = parts
        if part == "**":
            yield from self._matching(entry, rest, above[:-1])
        entries = self._entries(entry.path).items()
        matches = {n: each for n, each in entries if n == part or fnmatch.fnmatchcase(n, part)}
        self._look_ahead(matches)
        for name, each in matches.items():
            if each.size is not None and (rest or part == "**"):
                continue
            if _is_hidden(name) and not part.startswith(name[0]):
                self.pass_over(each.path, _HIDDEN)
            else:
                yield from self._matching(each, parts if part == "**" else rest, above)

    def _entered(self, folder: Location, above: tuple[str, ...]) -> tuple[str, ...]:
        """`above` with this folder, or nothing if it is to be left alone."""
        real = _real(folder)
        if any(f"{each}/".startswith(f"{real.rstrip('/')}/") for each in above):
            self.pass_over(folder, "links to a folder that holds them")
            return ()
        if above and is_output_folder(folder, self._entries(folder)):
            self.pass_over(folder, OUTPUT)
            return ()
        if kind := table_kind(folder, self._entries(folder)):
            self._tables[folder] = kind
        return *above, real

    def _within(self, folder: Location, above: tuple[str, ...]) -> Iterator[Location]:
        if not (above := self._entered(folder, above)):
            return
        if self.is_zarr(folder):
            yield folder
            return
        self._look_ahead(self._entries(folder))
        for name, each in self._entries(folder).items():
            if _is_hidden(name):
                self.pass_over(each.path, _HIDDEN)
            else:
                yield from self._take(each, above)

    def _take(self, entry: Entry, above: tuple[str, ...]) -> Iterator[Location]:
        path, suffix = entry.path, suffix_of(entry.path.name)
        if entry.size is None:
            yield from self._within(path, above)
        elif entry.size == _BROKEN and suffix in SUFFIXES:
            raise InputError(f"{path} is a broken link or a special file; restore or remove it")
        elif entry.size == 0:
            self.pass_over(path, "empty files, which a writer that crashed can leave")
        elif suffix in SPARE_SUFFIXES and entry.size != _BROKEN:
            self._spare.append(path)
        elif suffix in SUFFIXES or (
            entry.size != _BROKEN and _NO_SUFFIX.fullmatch(suffix) and self._signed(path)
        ):
            yield path
        else:
            self.pass_over(path, _NOT_READ)

    def _chosen(self, paths: list[Location]) -> list[Location]:
        """Sorts the paths, and drops any link, such as `latest`, that would repeat rows."""
        for path in self._spare if paths else ():
            self.pass_over(path, _NOT_READ)
        paths = paths or self._spare
        require_outside_tables(paths, self._tables)
        kept, known = [], set(map(str, paths))
        for path in paths:
            targets = {_real(path), os.path.join(_real(path.parent), path.name)}
            if isinstance(path, Path) and known & (targets - {str(path)}):
                self.pass_over(path, "links to files that are read anyway")
            else:
                kept.append(path)
        return in_order(kept)


def _files(folder: Path) -> Iterator[Entry]:
    with os.scandir(folder) as listing:
        for each in listing:
            try:
                found = each.stat()
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise
                yield Entry(folder / each.name, _BROKEN)
                continue
            size = found.st_size if stat.S_ISREG(found.st_mode) else _BROKEN
            yield Entry(folder / each.name, None if stat.S_ISDIR(found.st_mode) else size)


def _objects(folder: Remote) -> Iterator[Entry]:
    found = folder.ask(lambda store: store.list_with_delimiter(folder.key))
    sizes = {each["path"]: each["size"] for each in found["objects"]}
    sizes |= dict.fromkeys(found["common_prefixes"])
    sizes.pop(folder.key, None)
    return (Entry(Remote(folder.bucket, key), size) for key, size in sizes.items())


def _real(path: Location) -> str:
    return os.path.realpath(path) if isinstance(path, Path) else str(path)


def _is_hidden(name: str) -> bool:
    """Writers keep their notes and unfinished work there. A partition, such as _day=1, is data."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _has_parent_in(path: Location, matches: dict[Entry, Any]) -> bool:
    while (parent := path.parent) != path:
        if Entry(path := parent, None) in matches:
            return True
    return False


def in_order(paths: list[Location]) -> list[Location]:
    """part-2 comes before part-10."""

    def key(path: Location) -> tuple[list[tuple[str, int]], str]:
        runs = re.findall(r"([^0-9]*)([0-9]*)", str(path))
        return [(text, int(digits or -1)) for text, digits in runs], str(path)

    return sorted(paths, key=key)
