"""The folder of an export. It is filled beside its final place, then swapped in."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from .files import exclusive, require_creatable, swap
from .scratch import Scratch

_RECORD = "annforge-export.json"


@dataclass(frozen=True)
class ExportFolder:
    path: Path
    format: str
    index: Path
    overwrite: bool

    def require_free(self) -> None:
        """It may be absent, empty, or an earlier export with nothing added."""
        path = self.path
        if os.path.ismount(path) or path == Path.cwd():
            raise InputError(f"an export replaces its folder whole; name a folder inside {path}")
        if path.is_relative_to(self.index) or self.index.is_relative_to(path):
            raise InputError(f"the export {path} and the index overlap; give each its own folder")
        require_creatable(path)
        if not os.path.exists(path):
            return
        if not path.is_dir():
            raise InputError(f"{path} is a file; name a folder for the export")
        try:
            record = json.loads((path / _RECORD).read_bytes())
            ours, origin = {_RECORD, *record["files"]}, (record["format"], record["index"])
        except (OSError, ValueError, KeyError, TypeError):
            ours, origin = set(), (self.format, self._index_key)
        if foreign := sorted(set(os.listdir(path)) - ours):
            raise InputError(
                f"{path} holds {foreign[0]}, which annforge did not write; choose another folder"
            )
        if origin != (self.format, self._index_key) and not self.overwrite:
            raise InputError(f"{path} holds another export; pass --overwrite to replace it")

    @contextmanager
    def staging(self) -> Iterator[tuple[Path, Scratch]]:
        """An empty folder that becomes the export if the block ends well, and scratch space."""
        work = self.path.with_name(f".{self.path.name}.annforge-partial")
        files, scratch = work / "files", work / "scratch"
        work.mkdir(parents=True, exist_ok=True)
        with exclusive(work, self.path):
            try:
                for folder in (files, scratch):
                    shutil.rmtree(folder, ignore_errors=True)  # left by a killed export
                    folder.mkdir()
                yield files, Scratch(scratch)
                self._publish(files)
            finally:
                shutil.rmtree(work, ignore_errors=True)

    def _publish(self, files: Path) -> None:
        for partial in files.glob(".*.partial"):  # left by a task whose worker died
            partial.unlink()
        sizes = {file.name: file.stat().st_size for file in sorted(files.iterdir())}
        record = {"format": self.format, "index": self._index_key, "files": sizes}
        (files / _RECORD).write_text(json.dumps(record, indent=2))
        self.require_free()
        if self.path.exists():
            swap(files, self.path)
        else:
            files.rename(self.path)

    @property
    def _index_key(self) -> str:
        return hashlib.sha256(os.fsencode(self.index)).hexdigest()[:16]
