"""Exports, in any format: checked, then written beside its folder and swapped in."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from itertools import combinations
from typing import Any

from ..errors import InputError, notice
from ..runtime.budget import require_room
from ..runtime.plan import Plan
from ..runtime.preflight import code_version
from ..runtime.runner import Runner
from ..stages.damage import export_damage
from ..storage.export_folder import ExportFolder, ExportTransaction, Staging, read_record
from ..storage.files import Location, PathLike, can_rename, is_within, location_of, same_disk
from ..storage.index import Manifest, StoredIndex
from ..storage.journal import key_of
from ..storage.pivots import pivot_checksums
from ..storage.provenance import require_outside
from ..storage.receipts import extents_of
from ..storage.uploads import require_storable
from . import format_named
from .format import Export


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
        if not can_rename(self.folder.path):
            for name, size in self._format.sizes(manifest, self._options).items():
                require_storable(self.folder.path / name, size)

    def key(self, index: StoredIndex) -> str:
        """A hash of everything that decides the export's bytes."""
        options = self._options.model_dump()
        pivots = options.get("codebooks") or index.manifest.params.get("codebooks")
        checksums = pivots and pivot_checksums(pivots)
        return key_of(index.identity, self._format.name, options, checksums, code_version())

    def stages(self, index: StoredIndex, staging: Staging) -> Plan:
        return self._format.plan(Export(index, staging), self._options)

    def report(self, manifest: Manifest, seconds: dict[str, float]) -> dict[str, Any]:
        return {
            "format": self._format.name,
            "path": str(self.folder.path),
            "seconds": seconds,
            "how_to_open": self._format.snippet(self.folder.path, manifest),
        }


def write_exports(
    exporters: Sequence[Exporter], index: StoredIndex, runner: Runner
) -> list[dict[str, Any]]:
    """The exports run side by side, and each is committed as soon as its stages finish."""
    seconds: dict[Exporter, dict[str, float]] = {}
    with ExitStack() as stack:
        pending, plans, sizes = [], [], dict[Location, int]()
        for exporter in exporters:
            path, key = exporter.folder.path, exporter.key(index)
            transaction = stack.enter_context(ExportTransaction(exporter.folder))
            if (read_record(path) or {}).get("key") == key and not export_damage(path, runner):
                notice(f"{path} is up to date")
                transaction.tidy_at_the_end()
                continue
            staging = transaction.stage(key)
            stages, journal = exporter.stages(index, staging), staging.workspace.journal
            if not journal.finished():
                sizes[path] = sum(stage.scratch_bytes for stage in stages)
                require_room(path, sum(sizes[each] for each in sizes if same_disk(each, path)))
            runner.require_access([index.path], staging.workspace.folder)
            pending.append((exporter, transaction, staging))
            plans.append((stages, journal))
        for number, outcome in runner.run_together(plans):
            exporter, transaction, staging = pending[number]
            uploaded = outcome.statistics.values()
            transaction.commit(staging, extents_of(outcome.receipts), runner.map, uploaded)
            seconds[exporter] = outcome.seconds
    return [exporter.report(index.manifest, seconds.get(exporter, {})) for exporter in exporters]


def require_apart(outputs: Iterable[Location]) -> None:
    for first, second in combinations(outputs, 2):
        if is_within(first, second) or is_within(second, first):
            raise InputError(f"the outputs {first} and {second} overlap; give each its own folder")
