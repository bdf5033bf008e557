"""One export, in any format: checked, then written beside its folder and swapped in."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

from ..errors import InputError, notice
from ..runtime.budget import require_room
from ..runtime.preflight import code_version
from ..runtime.runner import Runner
from ..storage.damage import export_damage
from ..storage.export_folder import ExportFolder, read_record
from ..storage.files import Location, PathLike, is_within, location_of
from ..storage.index import Manifest, StoredIndex
from ..storage.journal import key_of
from ..storage.pivots import pivot_checksums
from ..storage.provenance import require_outside
from ..storage.receipts import extents_of
from . import format_named
from .format import Export
from .snippet import snippet


class Exporter:
    """Making one checks its options and its folder, and writes nothing."""

    def __init__(
        self, name: str, target: PathLike | Mapping[str, Any], index: Location, overwrite: bool
    ) -> None:
        """`target` is a folder, or the format's options with the folder under "path"."""
        options = dict(target) if isinstance(target, Mapping) else {"path": target}
        path = options.pop("path", None)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"the {name} export has no folder; give it as a path")
        self._format = format_named(name)
        self._options = self._format.options(**options)
        self.folder = ExportFolder(location_of(path), name, index, overwrite)
        self.folder.require_free()

    def check(self, manifest: Manifest) -> None:
        require_outside(self.folder.path, manifest.sources)
        self._format.check(manifest, self._options)

    def run(self, index: StoredIndex, runner: Runner) -> dict[str, Any]:
        options, path, seconds = self._options.model_dump(), self.folder.path, dict[str, float]()
        pivots = options.get("codebooks") or index.manifest.params.get("codebooks")
        key = key_of(
            index.identity,
            self._format.name,
            options,
            pivots and pivot_checksums(pivots),
            code_version(),
        )
        if (read_record(path) or {}).get("key") == key and not export_damage(path):
            notice(f"{path} is up to date")
            self.folder.tidy()
        else:
            with self.folder.staging(key) as (staging, publish):
                plan = self._format.plan(Export(index, staging), self._options)
                journal = staging.workspace.journal
                if not journal.finished():
                    require_room(path, sum(stage.scratch_bytes for stage in plan))
                runner.require_access([index.path], staging.workspace.folder)
                outcome = runner.run(plan, journal)
                publish(extents_of(outcome.receipts))
                seconds = outcome.seconds
        return {
            "format": self._format.name,
            "path": str(self.folder.path),
            "seconds": seconds,
            "how_to_open": snippet(self._format, path, index.manifest),
        }


def require_apart(outputs: Iterable[Location]) -> None:
    for first, second in combinations(outputs, 2):
        if is_within(first, second) or is_within(second, first):
            raise InputError(f"the outputs {first} and {second} overlap; give each its own folder")
