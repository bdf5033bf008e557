"""One export, in any format: checked, then written beside its folder and swapped in."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..runtime.runner import Runner
from ..storage.export_folder import ExportFolder
from ..storage.files import PathLike, local_path
from ..storage.index import Manifest, StoredIndex
from . import format_named
from .format import Export


class Exporter:
    """Making one checks its options and its folder, and writes nothing."""

    def __init__(
        self, name: str, target: PathLike | Mapping[str, Any], index: Path, overwrite: bool
    ) -> None:
        """`target` is a folder, or the format's options with the folder under "path"."""
        options = dict(target) if isinstance(target, Mapping) else {"path": target}
        path = options.pop("path", None)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"the {name} export has no folder; give it as a path")
        self._format = format_named(name)
        self._options = self._format.options(**options)
        self.folder = ExportFolder(local_path(path), name, index, overwrite)
        self.folder.require_free()

    def check(self, manifest: Manifest) -> None:
        self._format.check(manifest, self._options)

    def run(self, index: StoredIndex, runner: Runner) -> dict[str, Any]:
        with self.folder.staging() as (files, scratch):
            outcome = runner.run(self._format.plan(Export(index, files, scratch), self._options))
        code, ids = (
            self._format.how_to_open(self.folder.path, index.manifest),
            self.folder.path / "ids.npy",
        )
        if ids.exists():
            code += f"\nimport numpy\nids = numpy.load({str(ids)!r}, mmap_mode='r')[ids]"
        return {
            "format": self._format.name,
            "path": str(self.folder.path),
            "seconds": outcome.seconds,
            "how_to_open": code,
        }


def require_apart(outputs: Iterable[Path]) -> None:
    for first, second in combinations(outputs, 2):
        if first.is_relative_to(second) or second.is_relative_to(first):
            raise InputError(f"the outputs {first} and {second} overlap; give each its own folder")
