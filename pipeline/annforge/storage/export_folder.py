"""The folder of an export. It is filled beside its final place, then swapped in.

Object storage has no rename. There a small file is copied in, and a large one is an upload to its
final key that is completed last. The record names each file before it appears, and gets its key
last, which marks the export as whole.
"""

from __future__ import annotations

import json
import operator
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import DamagedScratchError, InputError
from .checksums import checksum, is_sealed, sealed
from .durable import sync, sync_path, sync_tree
from .files import (
    Location,
    can_rename,
    entries_below,
    exists,
    is_within,
    listing,
    names_in,
    read_json,
    relative,
    remove,
    remove_files,
    remove_if_empty,
    require_creatable,
    size_of,
    swap,
    write_file,
)
from .journal import key_of
from .receipts import Extent, Extents
from .remote import Remote
from .requests import together
from .transactions import Transaction
from .uploads import Joined, Multipart, Uploaded, abort_uploads, forget_uploads, join
from .workspaces import Workspace, remove_workspaces

RECORD, PARTS = "annforge-export.json", "parts.json"
_READY, _ASIDE = "ready", "replaced"
_JOINING_BYTES = 2**26
# Runs a function over some items on the workers, as a named stage with a peak of memory.
OnWorkers: TypeAlias = Callable[[str, Callable[[Any], Any], Sequence[Any], int], Any]


def read_record(folder: Location) -> dict[str, Any] | None:
    """An export's record, or None if that is absent or no longer names its files."""
    record = read_json(folder / RECORD)
    return record if isinstance(record.get("files"), dict) else None


def is_intact(record: dict[str, Any]) -> bool:
    """A record that was written with format 1 has no checksum."""
    return is_sealed(record) or set(record) - {"key", "checksums"} == {"format", "index", "files"}


def remove_export(folder: Location) -> None:
    """Removes the files that its record names, and then the record."""
    if record := read_record(folder):
        remove_files(folder, record["files"].keys() & entries_below(folder))
        for part in {name.partition("/")[0] for name in record["files"] if "/" in name}:
            remove_if_empty(folder / part)
        remove_files(folder, [RECORD])
    remove_if_empty(folder)
    abort_uploads(_work_folder(folder))
    remove_workspaces(_work_folder(folder))


def _contents(files: dict[str, list[Extent]]) -> dict[str, Any]:
    checksums = {name: [each[1:] for each in files[name]] for name in sorted(files)}
    sizes = {name: sum(size for size, _ in each) for name, each in checksums.items()}
    return {"files": sizes, "checksums": checksums}


def _work_folder(export: Location) -> Location:
    return export.with_name(f".{export.name}.annforge-partial")


@dataclass(frozen=True)
class ExportFolder:
    path: Location
    format: str
    index: Location
    overwrite: bool

    def require_free(self) -> dict[str, int]:
        """The folder may be absent, empty, or an earlier export with nothing added.

        Gives the files that its record names.
        """
        path = self.path
        if path.parent == path or (
            can_rename(path) and (os.path.ismount(path) or path == Path.cwd())
        ):
            raise InputError(f"an export replaces its folder whole; name a folder inside {path}")
        if is_within(path, self.index) or is_within(self.index, path):
            raise InputError(f"the export {path} and the index overlap; give each its own folder")
        require_creatable(path)
        if can_rename(path) and not exists(path):
            return {}
        is_file = (lambda: not path.is_dir()) if can_rename(path) else path.is_file
        asked = is_file, partial(read_record, path), partial(names_in, path)
        taken, record, names = together(path, *asked)
        if taken:
            raise InputError(f"{path} is a file; name a folder for the export")
        if record is None and RECORD in names:
            raise InputError(
                f"{path / RECORD} is damaged, so annforge cannot tell its own files there from "
                "others; remove the folder, or choose another"
            )
        foreign = entries_below(path) - {RECORD, *record["files"]} if record else names
        if foreign:
            raise InputError(
                f"{path} holds {min(foreign)}, which annforge did not write; move that, or choose "
                "another folder"
            )
        if record and not self._origin.items() <= record.items() and not self.overwrite:
            raise InputError(f"{path} holds another export; pass --overwrite to replace it")
        return record["files"] if record else {}

    def replace_with(
        self,
        staging: Staging,
        written: Extents,
        uploaded: Collection[Uploaded],
        run: OnWorkers,
        facts: dict[str, Any],
    ) -> None:
        folder, listed = staging.files, {} if can_rename(staging.files) else listing(staging.files)
        staged = {relative(f, folder): each for f, each in written.items() if is_within(f, folder)}
        for name, extents in staged.items():
            file, (*starts, size) = folder / name, accumulate((e.size for e in extents), initial=0)
            if can_rename(file):
                whole = file.is_file() and size_of(file) == size
            else:
                whole = name in listed and listed[name].size == size
            if not whole or starts != [each.start for each in extents]:
                raise DamagedScratchError.of(file)
        every = staged | {
            relative(each.upload.target, self.path): each.extents for each in uploaded
        }
        facts = {"key": staging.workspace.key, **facts}
        for name, data in self._indexes_of_parts(facts, every).items():
            write_file(folder / name, data)
            every[name] = staged[name] = [Extent(0, len(data), checksum(data))]
        record = facts | _contents(every)
        sizes = record["files"]
        if can_rename(self.path) and can_rename(folder):
            self._swap_in(folder, self.path, record)
            return
        earlier = self.require_free()
        self._write_record(self.path, files=earlier | sizes)  # with no key, it is not whole
        staging.put_in_place(staged, uploaded, sizes, run)
        if surplus := earlier.keys() - sizes.keys():
            remove_files(self.path, surplus & entries_below(self.path))
        self._write_record(self.path, **record)

    def _indexes_of_parts(
        self, facts: dict[str, Any], every: dict[str, list[Extent]]
    ) -> dict[str, bytes]:
        """The list of the parts, and the record that makes each an export by itself."""
        listed, files = list[dict[str, Any]](), dict[str, bytes]()
        for part in facts.pop("parts", ()):
            name, own = part["folder"], {"key": facts["key"], **part["facts"]}
            inside = {
                f.partition("/")[2]: each for f, each in every.items() if f.startswith(f"{name}/")
            }
            files[f"{name}/{RECORD}"] = self._sealed(own | _contents(inside))
            listed.append({key: value for key, value in part.items() if key != "facts"})
        return files | ({PARTS: json.dumps(listed, indent=1).encode()} if listed else {})

    def _swap_in(self, files: Path, path: Path, record: dict[str, Any]) -> None:
        self._write_record(files, **record)
        ready = files.rename(files.with_name(_READY))  # out of the reach of any task
        remove_files(ready, entries_below(ready) - {RECORD, *record["files"]})
        sync_tree(ready)
        sync(ready.parent)
        self.require_free()
        if path.exists():
            swap(ready, path, ready.with_name(_ASIDE))
        else:
            ready.rename(path)
        sync_path(path.parent)

    def _write_record(self, folder: Location, **contents: Any) -> None:
        write_file(folder / RECORD, self._sealed(contents))

    def _sealed(self, contents: dict[str, Any]) -> bytes:
        return json.dumps(sealed(self._origin | contents), indent=1).encode()

    @property
    def _origin(self) -> dict[str, str]:
        return {"format": self.format, "index": key_of(self.index)}


@dataclass(frozen=True)
class Staging:
    """Where the tasks of an export write."""

    export: ExportFolder
    workspace: Workspace

    @property
    def files(self) -> Location:
        return self.workspace.folder / "files"

    def open(self) -> None:
        """A job that died as it published has moved its files. Receipts say which still serve."""
        if can_rename(self.files):
            remove(self.files.with_name(_ASIDE))
            if (ready := self.files.with_name(_READY)).exists():
                remove(self.files)
                ready.rename(self.files)
            self.files.mkdir(exist_ok=True)

    def put_in_place(
        self,
        staged: Collection[str],
        uploaded: Collection[Uploaded],
        sizes: dict[str, int],
        run: OnWorkers,
    ) -> None:
        """On object storage. What the store cannot do by itself, the workers do."""
        files, final, requests = self.files, self.export.path, list[Callable[[], None]]()
        assert isinstance(files, Remote) and isinstance(final, Remote)
        streamed = {} if final.can_copy else {name: [files / name] for name in staged}
        requests += [partial((files / n).copy_to, final / n) for n in staged if final.can_copy]
        for upload, tags, _ in uploaded:
            if isinstance(upload, Joined):
                streamed[relative(upload.target, final)] = [
                    upload.folder / tags[n] for n in sorted(tags)
                ]
            else:
                requests.append(partial(upload.complete, tags))
        together(final, *requests)
        joins = [
            partial(join, sources, final / name, sizes[name], self.require_wanted)
            for name, sources in streamed.items()
        ]
        largest = max((sizes[name] // len(each) for name, each in streamed.items()), default=0)
        run("join parts", operator.call, joins, _JOINING_BYTES + 6 * largest)

    def require_wanted(self) -> None:
        """Raises if a later job has taken over, which removes this one's workspace."""
        if not self.workspace.journal.header():
            raise OSError(f"another job has taken over {self.export.path}")


class ExportTransaction(Transaction):
    def __init__(self, folder: ExportFolder) -> None:
        super().__init__(folder.path, *[_work_folder(folder.path)] * 2)
        self._folder = folder

    def stage(self, key: str) -> Staging:
        (staging := Staging(self._folder, self.workspace("export", key))).open()
        return staging

    def commit(
        self,
        staging: Staging,
        written: Extents,
        run: OnWorkers,
        uploaded: Collection[Uploaded] = (),
        facts: dict[str, Any] | None = None,
    ) -> None:
        with self.committing(staging.workspace):
            self._folder.replace_with(staging, written, uploaded, run, facts or {})
            completed = [each.upload for each in uploaded if isinstance(each.upload, Multipart)]
            forget_uploads(staging.workspace, completed)

    def tidy_at_the_end(self) -> None:
        """Cleans up after a job that died once its export was in place."""
        if exists(self._scratch) and self.try_lock():
            sync_path(self.target.parent)

    def _recover(self) -> None:
        if can_rename(self._scratch) and not exists(self.target):
            for earlier in self._scratch.glob(f"*/{_ASIDE}"):  # a job died between two renames
                earlier.rename(str(self.target))
        self._folder.require_free()

    def _tidy(self, keep: list[Workspace]) -> None:
        abort_uploads(self._scratch, but=keep)
        super()._tidy(keep)
